"""The voxels to fit, and the mesh that they lie in."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import InputError
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.meshers.split import connected_parts, separate_regions, split_mesh


class Lattice(NamedTuple):
    """Cells of `steps` (3,) voxels, on which a penalty is to be taken `softening` times."""

    steps: Floats
    softening: float = 1.0


FINEST = Lattice(np.full(3, 2.0))


@dataclass(frozen=True, eq=False)
class MeshedMask(Voxels):
    """`located` places the voxels in `mesh`. With `has_copies`, its tetrahedra may overlap.

    `lattice` is None if the mesh was given.
    """

    mesh: Mesh
    located: Located
    has_copies: bool
    lattice: Lattice | None

    @classmethod
    def of(cls, voxels: Voxels, mesh: Mesh | Lattice, soft: bool) -> Self:
        """Lay the mask in `mesh`, or in a lattice, and keep its regions apart.

        A soft spline is also split at gaps. The exact one, as in the paper, is not.
        """
        mask, grid, regions = voxels.mask, voxels.grid, voxels.regions
        lattice = None
        if isinstance(mesh, Lattice):
            lattice, (mesh, located) = mesh, lattice_mesh(mask, grid, mesh.steps)
        else:
            located = _located(mesh, mask, grid)
        if soft:
            split, located = split_mesh(mesh, located, regions, grid)
        else:
            split, located = separate_regions(mesh, located, regions[mask])
        return cls(grid, regions, split, located, split is not mesh, lattice)

    @cached_property
    def parts(self) -> Ints:
        """The (n,) number of each voxel's connected part of its region."""
        return np.asarray(connected_parts(self.regions)[self.mask])

    @cached_property
    def centres(self) -> Floats:
        """The (T, 3) centres of the tetrahedra, in voxel indices."""
        corners = self.grid.to_indices(self.mesh.vertices).astype(np.float32)
        return np.asarray(sum(corners[corner] for corner in self.mesh.tetrahedra.T) / 4)

    @property
    def is_coarse(self) -> bool:
        """Whether the mesh is a lattice coarser than the finest."""
        return self.lattice is not None and bool(self.lattice.steps.max() > FINEST.steps.max())

    @property
    def strides(self) -> Ints:
        """The (3,) steps of a thinned grid, which still shows all that a fit on the lattice can."""
        steps = FINEST.steps if self.lattice is None else self.lattice.steps
        return np.asarray(np.maximum(steps // 2, 1), int)

    @cached_property
    def cell_edge(self) -> float:
        """The edge, in mm, of a cube as large as six tetrahedra."""
        return float((6 * self.mesh.volumes.mean()) ** (1 / 3))


def _located(mesh: Mesh, mask: Bools, grid: Grid) -> Located:
    located = mesh.locate(grid.to_world(np.argwhere(mask)))
    if outside := np.count_nonzero(located.tetrahedra < 0):
        raise InputError(
            f"The mesh misses {outside:,} of the mask's {len(located.tetrahedra):,} voxels. It "
            "must be in the image's world millimetres and cover the mask: make one with "
            "`neurotpst mesh`, or give a mask that lies inside it."
        )
    return located
