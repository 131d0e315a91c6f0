"""The voxels that the spline of an image was fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class VoxelSupport:
    """The voxels that a spline was fitted to.

    `owners` holds the tetrahedron of each mask voxel, in C order, where the mesh has overlapping
    copies of a cell. `header` is kept for the image layer, which alone can read it.
    """

    grid: Grid
    mask: Bools
    owners: Ints | None = None
    header: bytes | None = None

    def nearest_owners(self, points: Floats) -> Ints | None:
        """The (n,) owners of the mask voxels nearest to (n, 3) world `points`, if any are kept."""
        if self.owners is None:
            return None
        return self.owners[self.nearest_voxels(points)].astype(np.int32)

    def nearest_voxels(self, points: Floats) -> Ints:
        """The (n,) numbers, in C order, of the mask voxels nearest to (n, 3) world `points`."""
        with np.errstate(invalid="ignore"):
            indices = np.nan_to_num(np.rint(self.grid.to_indices(points)))
        voxels = np.clip(indices, 0, np.array(self.mask.shape) - 1).astype(np.intp)
        return np.asarray(self.nearest_numbers[tuple(voxels.T)])

    @cached_property
    def nearest_numbers(self) -> Ints:
        """For each voxel of the grid, the number of the nearest mask voxel."""
        from scipy.ndimage import distance_transform_edt

        numbers = np.cumsum(self.mask, dtype=np.int32).reshape(self.mask.shape) - 1
        nearest = distance_transform_edt(
            ~self.mask, self.grid.voxel_size, return_distances=False, return_indices=True
        )
        return np.asarray(numbers[tuple(nearest)])
