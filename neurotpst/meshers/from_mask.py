"""Meshing a mask, by any of the meshers."""

import numpy as np

from neurotpst.arrays import Bools
from neurotpst.errors import InputError
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.fitted import fitted_mesh
from neurotpst.meshers.lattice_search import lattice_of_count, lattice_of_size
from neurotpst.meshers.sizes import (
    DEFAULT_TETRAHEDRA,
    checked_cell_size,
    checked_count,
    warn_if_far,
)
from neurotpst.runtime.limits import MESHERS


def mesh_voxels(
    mask: Bools,
    grid: Grid,
    *,
    mesher: str = "lattice",
    cell_size: float | None = None,
    n_tetrahedra: int | None = None,
) -> Mesh:
    """A mesh, in world mm, that covers the centre of every voxel of the 3D `mask`.

    It has cells of `cell_size` mm, or about `n_tetrahedra`; with neither, about 600.
    """
    if mesher not in MESHERS:
        raise InputError(f"mesher must be one of {', '.join(MESHERS)}, not {mesher!r}.")
    if cell_size is not None and n_tetrahedra is not None:
        raise InputError("cell_size and n_tetrahedra both set the mesh's size. Give only one.")
    if not mask.any():
        raise InputError("The mask is empty, so there is nothing to mesh.")
    if cell_size is not None:
        size = checked_cell_size(cell_size, np.count_nonzero(mask) * grid.voxel_volume)
        # One cell already spans the grid; a larger one only costs precision.
        size = min(size, 2 * float(np.max(grid.voxel_size * grid.shape)))
        if mesher == "lattice":
            return lattice_of_size(mask, grid, size)
        return fitted_mesh(mask, grid, mesher, cell_size=size)
    count = checked_count(DEFAULT_TETRAHEDRA if n_tetrahedra is None else n_tetrahedra)
    if mesher == "lattice":
        mesh = lattice_of_count(mask, grid, count)
    else:
        mesh = fitted_mesh(mask, grid, mesher, n_tetrahedra=count)
    warn_if_far(len(mesh.tetrahedra), count)
    return mesh
