"""How large a spline is, for the sidecar. A fit by differences has no mesh to count."""

from itertools import combinations_with_replacement

import numpy as np

from neurotpst.arrays import Bools, Ints
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.meshers.meshed_mask import FINEST
from neurotpst.meshers.split import split_mesh
from neurotpst.spline.numbering import number_coefficients

# Each tetrahedron has one corner at an all-even vertex, and this many meet there.
_AROUND_AN_EVEN_VERTEX = 48


def mesh_counts(mesh: Mesh, degree: int) -> tuple[int, int, int]:
    """Return the numbers of vertices, tetrahedra and coefficients."""
    return (
        len(mesh.vertices),
        len(mesh.tetrahedra),
        int(number_coefficients(mesh, degree).max()) + 1,
    )


def finest_lattice_counts(regions: Ints) -> tuple[int, int, int]:
    """Return the `mesh_counts` of the quadratic spline on the finest lattice over the `regions`.

    Only a shell is meshed. Deeper in a region nothing is split, and the lattice is regular.
    """
    deep = _deep(regions)
    grid = Grid(regions.shape, np.eye(4))
    shell, located = lattice_mesh((regions > 0) & ~deep, grid, FINEST.steps, np.zeros(3))
    split = split_mesh(shell, located.subset(np.arange(0)), regions, grid)[0]

    # Cells jut out by up to two voxels. Four more on each side keep the lattice's pattern.
    deep = np.pad(deep, 4)
    vertices = np.ravel_multi_index(tuple(np.rint(shell.vertices.T).astype(int) + 4), deep.shape)
    corners = vertices[shell.tetrahedra.T]
    rest = deep.copy()
    for one, other in combinations_with_replacement(corners, 2):
        rest.ravel()[(one + other) // 2] = False
    around_deep = _AROUND_AN_EVEN_VERTEX * np.count_nonzero(deep[::4, ::4, ::4])
    return (
        len(split.vertices) + int(np.count_nonzero(rest[::2, ::2, ::2])),
        len(split.tetrahedra) + int(around_deep - np.count_nonzero(deep.ravel()[corners[0]])),
        int(number_coefficients(split, 2).max()) + 1 + int(np.count_nonzero(rest)),
    )


def _deep(regions: Ints) -> Bools:
    """The voxels whose region fills the cube of five around them."""
    deep = regions > 0
    for axis in (0, 0, 1, 1, 2, 2):
        inside = np.moveaxis(deep, axis, 0)
        along = np.moveaxis(regions, axis, 0)
        linked = inside[1:] & inside[:-1] & (along[1:] == along[:-1])
        inside[1:-1] = linked[1:] & linked[:-1]
        inside[[0, -1]] = False
    return deep
