"""The voxels that the spline of an image was fitted to, and values on them as a function."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.grid import Grid

_AT_CENTRE = 1e-6
# Voxels of padding, as far as a cubic B-spline reaches from the grid's outer faces.
_MARGIN = 3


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


def interpolate(
    support: VoxelSupport, values: Floats, points: Floats, orders: tuple[int, ...]
) -> Floats:
    """(m, k): the (n, k) `values` at (m, 3) world `points`, or a derivative along world axes.

    A voxel outside the mask holds the value of the nearest one inside.
    """
    from scipy.interpolate import NdBSpline
    from scipy.ndimage import spline_filter

    shape = np.array(support.mask.shape)
    indices = np.clip(np.nan_to_num(support.grid.to_indices(points)), -1, shape)
    if not any(orders) and np.abs(indices - np.rint(indices)).max(initial=0) < _AT_CENTRE:
        return np.asarray(values[support.nearest_voxels(points)])
    numbers = np.pad(support.nearest_numbers, _MARGIN, mode="edge")
    knots = tuple(np.arange(-2.0, length + 2) - _MARGIN for length in numbers.shape)
    parts = _along_voxel_axes(support, orders)
    result = np.zeros((len(points), values.shape[1]))
    for column, total in zip(values.T, result.T, strict=True):
        cubic = NdBSpline(knots, spline_filter(column[numbers]), 3)
        for voxel_orders, factor in parts.items():
            total += factor * cubic(indices, nu=voxel_orders)
    return result


def _along_voxel_axes(
    support: VoxelSupport, orders: tuple[int, ...]
) -> dict[tuple[int, ...], float]:
    """The chain rule: a derivative in the world is a weighted sum of those along the grid."""
    to_indices = np.linalg.inv(support.grid.affine[:3, :3])
    world = np.repeat(np.arange(3), orders)
    parts = defaultdict[tuple[int, ...], float](float)
    for axes in product(range(3), repeat=len(world)):
        if factor := to_indices[list(axes), world].prod():
            parts[tuple(map(axes.count, range(3)))] += factor
    return parts
