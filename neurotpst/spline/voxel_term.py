"""Values on a mask's voxels as a function of position: the cubic B-spline through them."""

from collections import defaultdict
from itertools import product

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.spline.support import VoxelSupport

_AT_CENTRE = 1e-6
# Voxels of padding, as far as a cubic B-spline reaches from the grid's outer faces.
_MARGIN = 3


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
    world, parts = np.repeat(np.arange(3), orders), defaultdict[tuple[int, ...], float](float)
    for axes in product(range(3), repeat=len(world)):
        if factor := to_indices[list(axes), world].prod():
            parts[tuple(map(axes.count, range(3)))] += factor
    return parts
