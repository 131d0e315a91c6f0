"""Reading and writing meshes."""

import io
import os
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.files.atomic import StrPath, staged
from neurotpst.files.tables import open_table
from neurotpst.mesh.checks import real_array
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.extras import require
from neurotpst.runtime.messages import note

# meshio's names for the formats that keep tetrahedra, and every digit, in one file.
FORMATS = {".vtu": "vtu", ".vtk": "vtk42", ".msh": "gmsh22", ".mesh": "medit", ".inp": "abaqus"}
_CSV_PAIR = ("vertices.csv", "tetrahedra.csv")
_OTHER_SOLIDS = ("hexahedron", "wedge", "pyramid", "polyhedron")

MeshLike = Mesh | StrPath | Sequence[ArrayLike]


def read_mesh(source: MeshLike) -> Mesh:
    """A mesh from a `Mesh`, a file, a pair of CSV files or their folder, or ``(node, elem)``.

    ``(node, elem)`` is iso2mesh's form: vertices count from 1, and further columns are ignored.
    """
    if isinstance(source, Mesh):
        return source
    if isinstance(source, tuple | list) and len(source) in (2, 3):
        return _from_node_and_elem(*source[:2])
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The mesh must be a Mesh, a path or (node, elem); got a {type(source).__name__}."
        )
    paths = mesh_paths(source)
    if len(paths) == 2:
        vertices, tetrahedra = _read_pair(*paths)
    else:
        vertices, tetrahedra = _solid_cells(read_with_meshio(paths[0], "mesh"), paths[0])
    try:
        return Mesh(vertices, tetrahedra)
    except InputError as error:
        raise InputError(f"The mesh {source} cannot be used. {error}") from error


def mesh_paths(source: Any) -> list[Path]:
    """The files that `read_mesh` reads for `source`, which no output may replace."""
    if not isinstance(source, str | os.PathLike):
        return []
    path = Path(source)
    if path.is_dir():
        return [path / name for name in _CSV_PAIR]
    for name in _CSV_PAIR:
        if path.name.endswith(name):
            return [path.with_name(path.name.removesuffix(name) + ending) for ending in _CSV_PAIR]
    return [path]


def check_mesh_output(path: StrPath) -> str:
    """The format in which a mesh would be written to `path`, if it can be."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"The output {path} must end in one of {', '.join(FORMATS)}.")
    require("meshio", "mesh", "Writing a mesh")
    return FORMATS[Path(path).suffix.lower()]


def write_mesh(mesh: Mesh, path: StrPath) -> None:
    """Write `mesh` in the format that the name's ending asks for."""
    file_format = check_mesh_output(path)
    import meshio

    # Finite-element programs expect every tetrahedron to have a positive signed volume.
    cells = mesh.tetrahedra.copy()
    mirrored = np.linalg.det(mesh.vertices[cells[:, 1:]] - mesh.vertices[cells[:, :1]]) < 0
    cells[mirrored] = cells[mirrored][:, [0, 1, 3, 2]]
    with staged([path]) as temporary, redirect_stderr(io.StringIO()):
        meshio.write(temporary[path], meshio.Mesh(mesh.vertices, {"tetra": cells}), file_format)


def read_with_meshio(path: Path, role: str) -> Any:
    """meshio's mesh, or an `InputError`. Left alone, meshio prints its complaint and exits."""
    if not path.is_file():
        raise InputError(f"The {role} {path} does not exist, or is no file. Check its name.")
    meshio = require("meshio", "mesh", f"Reading the {role} {path}")
    printed = io.StringIO()
    try:
        _refuse_endless(path)
        with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if path.suffix.lower() == ".ply":
                return meshio.read(_ply_without_faces(path), "ply")
            return meshio.read(path, "gmsh" if path.suffix.lower() == ".msh" else None)
    except (Exception, SystemExit) as error:
        cause = " ".join((printed.getvalue() or str(error) or type(error).__name__).split())
        raise InputError(
            f"The {role} {path} cannot be read ({cause[:200]}). Save it again, as VTU for instance."
        ) from error


def _ply_without_faces(path: Path) -> io.BytesIO:
    """Nothing here uses a PLY's faces, and under NumPy 1 meshio fails on those of one vertex."""
    header, end, body = path.read_bytes().partition(b"end_header")
    before, face, after = header.partition(b"element face")
    kept = before + face + after if b"element vertex" in after else before
    return io.BytesIO(kept + end + body)


def _refuse_endless(path: Path) -> None:
    """meshio waits for ever for the rest of a PLY header, or for a TetGen file's first line."""
    with path.open("rb") as file:
        start = file.read(1 << 20)
    if not start.strip() or (path.suffix.lower() == ".ply" and b"end_header" not in start):
        raise ValueError("it is cut short")


def _solid_cells(stored: Any, path: Path) -> tuple[Floats, Floats]:
    for block in stored.cells:
        if block.type.startswith(_OTHER_SOLIDS):
            raise InputError(f"The mesh {path} has {block.type} cells. Mesh with tetrahedra only.")
    blocks = [block.data[:, :4] for block in stored.cells if block.type.startswith("tetra")]
    if not blocks:
        raise InputError(
            f"The mesh {path} has no tetrahedra. If it is a surface, fill it first with TetGen or "
            "Gmsh; or make a mesh from a mask with: neurotpst mesh"
        )
    return stored.points, np.vstack(blocks)


def _from_node_and_elem(node: Any, elem: Any) -> Mesh:
    nodes = real_array(node, "node")
    elements = real_array(elem, "elem")
    if nodes.ndim != 2 or elements.ndim != 2 or not elements.size:
        raise InputError(
            f"node and elem must have shapes (V, 3) and (T, 4), not {nodes.shape} and "
            f"{elements.shape}."
        )
    corners = elements[:, :4]
    return Mesh(nodes[:, :3], corners if corners.min() == 0 else corners - 1)


def _read_pair(vertices_path: Path, tetrahedra_path: Path) -> tuple[Floats, Floats]:
    vertices = _read_numbers(vertices_path)
    tetrahedra = _read_numbers(tetrahedra_path)
    if tetrahedra.min() >= 1 and tetrahedra.max() == len(vertices):
        note(f"The vertices in {tetrahedra_path} count from 1.")
        return vertices, tetrahedra - 1
    return vertices, tetrahedra


def _read_numbers(path: Path) -> Floats:
    try:
        rows = open_table(path, lambda row: row.count_numbers() >= 3).rows()
        has_header = bool(rows) and rows[0].stripped[0][:1].isalpha()
        if len(rows) <= has_header:
            raise ValueError("it has no rows")
        return np.array([row.cells for row in rows[has_header:]], float)
    except ValueError as error:
        raise InputError(
            f"The mesh file {path} cannot be read ({error}). A mesh in CSV is vertices.csv and "
            "tetrahedra.csv in one folder, with numbers between commas."
        ) from error
