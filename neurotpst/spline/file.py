"""The stored spline: one ``.npz`` with no pickle. docs/stored-splines.md defines the format."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.files.atomic import check_outputs, staged
from neurotpst.mesh.checks import checked_arrays
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime import limits
from neurotpst.runtime.machine import check_memory
from neurotpst.spline.archive import Archive
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.support import VoxelSupport

FORMAT = "neurotpst-spline"
# Version 2 adds the guide's term. A file without one is written as version 1.
VERSION = 2
# A real mesh does not repeat itself enough to pack this well, and it bounds the other arrays.
_TIGHTEST_MESH_PACKING = 100
_LARGEST_COORDINATE = 1e60
_DAMAGE = (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error)


class StoredSpline(NamedTuple):
    """What a file holds, which is the fields of a `Spline` in their order."""

    mesh: Mesh
    degree: int
    coefficients: Floats
    smoothness: int | str
    support: VoxelSupport | None
    guide_term: Floats | None


def write_spline(spline: StoredSpline, path: Path) -> None:
    """Write `spline` to exactly `path`, whole or not at all."""
    if math.prod(spline.coefficients.shape[1:]) > limits.MAX_FRAMES:
        raise InputError(f"A stored spline holds at most {limits.MAX_FRAMES:,} responses.")
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "version": 1,
        "degree": spline.degree,
        "smoothness": str(spline.smoothness),
        "vertices": spline.mesh.vertices,
        "tetrahedra": spline.mesh.tetrahedra,
        "coefficients": spline.coefficients,
    }
    if spline.support is not None:
        arrays |= _support_arrays(spline.support)
    if spline.guide_term is not None and spline.guide_term.any():
        arrays |= {"version": 2, "guide_term": spline.guide_term}
    check_outputs([path])
    with staged([path]) as temporary, temporary[path].open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_spline(path: Path) -> StoredSpline:
    """Read a stored spline, checking every size before it is allocated."""
    if not path.is_file():
        raise InputError(f"The spline {path} does not exist, or is no file. Check its name.")
    try:
        with zipfile.ZipFile(path) as zipped:
            return _read(Archive(zipped, path.stat().st_size))
    except (InputError, PermissionError) as error:
        raise InputError(f"The spline {path} cannot be used. {error}") from error
    except _DAMAGE as error:
        raise InputError(
            f"The spline {path} is damaged, or is no stored spline: {error}. Copy it again, or "
            "make it again with --save-spline."
        ) from error


def _support_arrays(support: VoxelSupport) -> dict[str, Any]:
    arrays = {
        "grid_shape": np.array(support.grid.shape),
        "affine": support.grid.affine,
        "mask": np.packbits(support.mask.ravel()),
    }
    if support.owners is not None:
        # Neighbouring voxels mostly share an owner, so the differences pack far better.
        arrays["owner_steps"] = np.diff(support.owners, prepend=0).astype(np.int32)
    if support.header is not None:
        arrays["header"] = np.frombuffer(support.header, np.uint8)
    return arrays


def _read(archive: Archive) -> StoredSpline:
    if _text(archive, "format") != FORMAT:
        raise ValueError(f"its format is not {FORMAT}")
    version = int(archive.read("version", "iu", ()))
    if version > VERSION:
        raise InputError(
            f"It is in version {version} of the format, which is newer than this neurotpst reads "
            f"(version {VERSION}). Upgrade neurotpst."
        )
    if version < 1:
        raise ValueError(f"its version is {version}")
    degree = int(archive.read("degree", "iu", ()))
    smoothness = _text(archive, "smoothness")
    if not 1 <= degree <= limits.MAX_DEGREE:
        raise ValueError(f"its degree is {degree}")
    if smoothness not in ("soft", *map(str, range(degree + 1))):
        raise ValueError(f"its smoothness is {smoothness!r}")
    mesh = _mesh(archive)
    coefficients = _coefficients(archive, mesh, degree)
    support = _support(archive, len(mesh.tetrahedra))
    term = _guide_term(archive, version, support, coefficients.shape[1:])
    return StoredSpline(
        mesh,
        degree,
        coefficients,
        smoothness if smoothness == "soft" else int(smoothness),
        support,
        term,
    )


def _text(archive: Archive, name: str) -> str:
    return archive.read(name, "U", ()).tobytes().decode("utf-32").rstrip("\0")


def _mesh(archive: Archive) -> Mesh:
    """Not `Mesh`'s full check, because an image's mesh may hold overlapping copies of a cell."""
    most = limits.MAX_TETRAHEDRA
    packing = _TIGHTEST_MESH_PACKING
    vertices = archive.read("vertices", "f", (range(4, 4 * most + 1), 3), packing=packing)
    tetrahedra = archive.read("tetrahedra", "iu", (range(1, most + 1), 4), packing=packing)
    mesh = Mesh.unchecked(*checked_arrays(vertices, tetrahedra))
    if np.abs(mesh.vertices).max() > _LARGEST_COORDINATE or not (mesh.volumes > 0).all():
        raise ValueError("its mesh has a flat or an absurdly large tetrahedron")
    return mesh


def _coefficients(archive: Archive, mesh: Mesh, degree: int) -> Floats:
    n_entries = len(mesh.tetrahedra) * math.comb(degree + 3, 3)
    if n_entries > np.iinfo(np.int32).max:
        raise ValueError(f"its mesh is too large for degree {degree}")
    check_memory(30 * n_entries, "Its numbering", "Read it on a larger machine.")
    count = int(number_coefficients(mesh, degree).max()) + 1
    stored = archive.read("coefficients", "f", (count,), (count, range(1, limits.MAX_FRAMES + 1)))
    if stored.dtype.itemsize < 4:
        raise ValueError(f"its coefficients have the type {stored.dtype}")
    return stored


def _support(archive: Archive, n_tetrahedra: int) -> VoxelSupport | None:
    if not any(name in archive for name in ("grid_shape", "affine", "mask")):
        return None
    grid = _grid(archive)
    n_voxels = math.prod(grid.shape)
    bits = archive.read("mask", "u", ((n_voxels + 7) // 8,))
    if bits.dtype != np.uint8:
        raise ValueError(f"its mask has the type {bits.dtype}")
    mask = np.unpackbits(bits, count=n_voxels).view(bool).reshape(grid.shape)
    n_inside = int(np.count_nonzero(mask))
    if not 0 < n_inside <= limits.MAX_MASK_VOXELS:
        raise ValueError(f"its mask has {n_inside:,} voxels")
    owners = header = None
    if "owner_steps" in archive:
        owners = np.cumsum(archive.read("owner_steps", "i", (n_inside,)), dtype=np.int64)
        if owners.min() < 0 or owners.max() >= n_tetrahedra:
            raise ValueError("a voxel's owner is not in its mesh")
    if "header" in archive:
        header = archive.read("header", "u", (range(1, 4096),)).tobytes()
    return VoxelSupport(grid, mask, owners, header)


def _guide_term(
    archive: Archive, version: int, support: VoxelSupport | None, frames: tuple[int, ...]
) -> Floats | None:
    if version == 1:
        if "guide_term" in archive:
            raise ValueError("it has a guide_term, which version 1 does not know")
        return None
    if support is None:
        raise ValueError("it has no mask for its guide_term")
    term = archive.read("guide_term", "f", (int(np.count_nonzero(support.mask)), *frames))
    if term.dtype.itemsize < 4 or not np.isfinite(term).all():
        raise ValueError("its guide_term is not of finite float32 or float64 numbers")
    return term


def _grid(archive: Archive) -> Grid:
    shape = tuple(archive.read("grid_shape", "iu", (3,)).tolist())
    if min(shape) < 1 or math.prod(shape) > limits.MAX_GRID_VOXELS:
        raise ValueError(f"its grid has the shape {shape}")
    affine = archive.read("affine", "f", (4, 4)).astype(np.float64)
    if not (np.abs(affine) < _LARGEST_COORDINATE).all() or not (
        np.linalg.cond(affine[:3, :3]) < 1e6 and abs(np.linalg.det(affine[:3, :3])) > 0
    ):
        raise ValueError("its affine is singular")
    return Grid(shape, affine)
