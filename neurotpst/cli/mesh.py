"""``neurotpst mesh``: mesh a mask, and say how good the mesh is."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from neurotpst.cli.arguments import add_force, add_options
from neurotpst.cli.display import closing_line
from neurotpst.files.ledger import ledger_beside
from neurotpst.options import OPTIONS, Settings

# "auto" refines while a fit improves, and here there is no fit.
_N_TETRAHEDRA = replace(OPTIONS["n_tetrahedra"], words=())


def add_parser(subparsers: Any) -> None:
    """Add the command and its options."""
    parser = subparsers.add_parser(
        "mesh",
        help="Make a tetrahedral mesh of a mask.",
        description="Make a tetrahedral mesh, in world millimetres, that covers the centre of "
        "every mask voxel, and print its quality.",
    )
    parser.add_argument("mask", metavar="MASK", help="The mask.")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="MESH.vtu",
        help="The mesh to write: .vtu, .vtk, .msh (Gmsh), .mesh (Medit) or .inp (Abaqus).",
    )
    (group,) = add_options(parser, ("mesher", "cell_size")).values()
    group.add_argument(
        _N_TETRAHEDRA.flag, metavar="N", help="About how many tetrahedra to make (default: 600)."
    )
    add_force(parser)


def run(arguments: argparse.Namespace) -> None:
    """Make the mesh, write it, and print its quality."""
    import numpy as np

    from neurotpst.masks.given import load_mask
    from neurotpst.mesh.files import check_mesh_output, write_mesh
    from neurotpst.mesh.quality import points_held, shape_parameters
    from neurotpst.meshers.from_mask import mesh_voxels

    count = _N_TETRAHEDRA.parse(arguments.n_tetrahedra)
    settings = Settings(mesher=arguments.mesher, cell_size=arguments.cell_size, n_tetrahedra=count)
    scan, mask = load_mask(arguments.mask)
    ledger = ledger_beside(arguments.output)
    ledger.claim([arguments.output], scan.paths, arguments.force)
    check_mesh_output(arguments.output)
    mesher = settings.mesher or "lattice"
    mesh = mesh_voxels(
        mask, scan.grid, mesher=mesher, cell_size=settings.cell_size, n_tetrahedra=count
    )
    with ledger.writing([arguments.output]) as temporary:
        write_mesh(mesh, temporary[arguments.output])
    if not arguments.quiet:
        voxels = np.argwhere(mask)
        times = mesh.volumes.sum() / len(voxels) / scan.grid.voxel_volume
        closing_line(
            f"{len(mesh.tetrahedra):,} tetrahedra, {len(mesh.vertices):,} vertices, {times:.2f} "
            f"times the mask's volume\n{'':<44}{'least':>10}{'median':>10}{'most':>10}"
        )
        for title, values in (
            ("Shape (longest edge / inscribed radius)", shape_parameters(mesh)),
            ("Volume (mm³)", mesh.volumes),
            ("Voxels per tetrahedron", points_held(mesh, scan.grid.to_world(voxels))),
        ):
            figures = (f"{figure:>10.5g}" for figure in np.percentile(values, [0, 50, 100]))
            closing_line(f"{title:<44}{''.join(figures)}")
        closing_line(f"Wrote {arguments.output}")
