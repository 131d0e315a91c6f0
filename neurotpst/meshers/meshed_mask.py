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
from neurotpst.runtime.machine import check_memory

# The peak of laying a mask in a lattice, with what the run holds meanwhile.
_BYTES_PER_VOXEL = 200
_BYTES_PER_CELL = 1200


class Lattice(NamedTuple):
    """Cells of `steps` (3,) voxels, on which a penalty is to be taken `softening` times.

    With cells of two voxels, roughness may be taken `by_differences` between the voxels.
    """

    steps: Floats
    softening: float = 1.0
    by_differences: bool = False


FINEST = Lattice(np.full(3, 2.0))


@dataclass(frozen=True, eq=False)
class MeshedMask(Voxels):
    """The mask laid in a mesh or a lattice, its `plan`, with its regions kept apart.

    A `soft` spline is also split at gaps. The exact one, as in the paper, is not. The mesh is
    laid when it is first asked for, since a fit by differences needs none.
    """

    plan: Mesh | Lattice
    soft: bool

    @classmethod
    def of(cls, voxels: Voxels, plan: Mesh | Lattice, soft: bool) -> Self:
        """Return the `voxels` in this mesh or lattice."""
        return cls(voxels.grid, voxels.regions, plan, soft)

    @property
    def mesh(self) -> Mesh:
        """The tetrahedra."""
        return self._laid[0]

    @property
    def located(self) -> Located:
        """The voxels' places in them."""
        return self._laid[1]

    @property
    def has_copies(self) -> bool:
        """Whether tetrahedra may overlap."""
        return self._laid[2]

    @property
    def lattice(self) -> Lattice | None:
        """None if the mesh was given."""
        return self.plan if isinstance(self.plan, Lattice) else None

    def restricted(self, keep: Bools) -> tuple[Mesh, Located, Ints]:
        """Return the tetrahedra that `keep` selects, the voxels in them, and their numbers."""
        voxels = np.flatnonzero(keep[self.located.tetrahedra])
        located = self.located.subset(voxels)
        owners = (np.cumsum(keep, dtype=np.int32) - 1)[located.tetrahedra]
        return self.mesh.subset(keep), Located(owners, located.barycentric), voxels

    @cached_property
    def _laid(self) -> tuple[Mesh, Located, bool]:
        mask = self.mask
        grid = self.grid
        plan = self.plan
        if isinstance(plan, Lattice):
            n_bytes = self.count * (_BYTES_PER_VOXEL + _BYTES_PER_CELL / plan.steps.prod())
            check_memory(n_bytes, "The spline's mesh", "Give it more, or give a smaller mask.")
            mesh, located = lattice_mesh(mask, grid, plan.steps)
        else:
            mesh = plan
            located = _located(plan, mask, grid)
        if self.soft:
            split, located = split_mesh(mesh, located, self.regions, grid)
        else:
            split, located = separate_regions(mesh, located, self.regions[mask])
        return split, located, split is not mesh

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
        if self.lattice is not None:
            return float(np.cbrt(self.lattice.steps.prod()) * self.voxel_edge)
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
