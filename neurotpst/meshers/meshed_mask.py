"""The voxels to fit, and the mesh that they lie in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import InputError
from neurotpst.estimate.filters import blur
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.lattice import lattice_mesh
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.mesh.split import connected_parts, separate_regions, split_mesh

CELL_VOXELS = 2


@dataclass(frozen=True, eq=False)
class Domain:
    """`regions` numbers the voxels of `grid` from 1, and is 0 outside the mask.

    The grid is the mask's bounding box. Vectors over the mask's voxels are in C order, and
    `located` places them in `mesh`. With `has_copies`, tetrahedra of the mesh may overlap.
    """

    grid: Grid
    regions: Ints
    mesh: Mesh
    located: Located
    has_copies: bool

    @classmethod
    def of(
        cls, mask: Bools, labels: Ints | None, grid: Grid, mesh: Mesh | None, soft: bool
    ) -> Self:
        """Lay the mask in `mesh`, or else in the default lattice, and keep its regions apart.

        A soft spline is also split at gaps. The exact one, as in the paper, is not.
        """
        box = ndimage.find_objects(mask.view(np.uint8))[0]
        mask = np.ascontiguousarray(mask[box])
        affine = grid.affine.copy()
        affine[:3, 3] = grid.to_world(np.array([axis.start for axis in box]))
        grid = Grid(mask.shape, affine)
        regions = mask.astype(np.int32)
        if labels is not None:
            regions[mask] = np.unique(labels[box][mask], return_inverse=True)[1] + 1

        if mesh is None:
            mesh, located = lattice_mesh(mask, grid, [CELL_VOXELS] * 3)
        else:
            located = _located(mesh, mask, grid)
        if soft:
            split, located = split_mesh(mesh, located, regions, grid)
        else:
            split, located = separate_regions(mesh, located, regions[mask])
        return cls(grid, regions, split, located, split is not mesh)

    @cached_property
    def mask(self) -> Bools:
        """The voxels to fit."""
        return np.asarray(self.regions > 0)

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
    def voxel_edge(self) -> float:
        """The edge, in mm, of a cube as large as a voxel."""
        return float(self.grid.voxel_volume ** (1 / 3))

    @property
    def cell_edge(self) -> float:
        """The edge, in mm, of a cube as large as six tetrahedra."""
        return float((6 * self.mesh.volumes.mean()) ** (1 / 3))

    def volume(self, values: Floats, outside: float = 0) -> Floats:
        """The (n,) `values` on the grid, as float32."""
        volume = np.full(self.grid.shape, outside, dtype=np.float32)
        volume[self.mask] = values
        return volume

    def blurred(self, values: Floats, sds: Floats | float) -> Floats:
        """(n,) `values` through a Gaussian of `sds` voxels, each region with 0 around it."""
        volume = self.volume(values)
        for number, box in enumerate(self._boxes, start=1):
            inside = self.regions[box] == number
            np.copyto(volume[box], blur(volume[box] * inside, sds), where=inside)
        return np.asarray(volume[self.mask])

    @cached_property
    def _boxes(self) -> list[tuple[slice, ...]]:
        return list(ndimage.find_objects(self.regions))


def _located(mesh: Mesh, mask: Bools, grid: Grid) -> Located:
    located = mesh.locate(grid.to_world(np.argwhere(mask)))
    if outside := np.count_nonzero(located.tetrahedra < 0):
        raise InputError(
            f"The mesh misses {outside:,} of the mask's {len(located.tetrahedra):,} voxels. It "
            "must be in the image's world millimetres and cover the mask: make one with "
            "`neurotpst mesh`, or give a mask that lies inside it."
        )
    return located
