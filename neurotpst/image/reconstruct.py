"""Drawing a spline, or its derivatives, on a grid of voxels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import InputError
from neurotpst.mesh.grid import Grid
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import progress
from neurotpst.spline.spline import Spline
from neurotpst.spline.support import VoxelSupport

# Values held at once: this bounds the frames of a series that are evaluated together.
_BATCH_VALUES = 20_000_000
_CHUNK_VOXELS = 500_000

Orders = tuple[int, ...]


def draw(
    spline: Spline, grid: Grid, derivatives: Sequence[Orders] = ((0, 0, 0),), outside: float = 0.0
) -> Iterator[Floats]:
    """Stream one float32 volume a frame; it is `outside` beyond the mask, or else the mesh.

    A derivative is its orders along world x, y and z. Several give the length of their vector.
    """
    check_memory(20 * math.prod(grid.shape), "The image", "Choose larger voxels.")
    inside = _domain(spline, grid)
    voxels = np.flatnonzero(inside)
    if not len(voxels):
        raise InputError(
            "No voxel's centre lies in the spline's domain. Choose smaller voxels, or an image in "
            "the spline's space."
        )
    n_frames = math.prod(spline.coefficients.shape[1:])
    together = max(1, _BATCH_VALUES // len(voxels))
    parts = np.split(voxels, range(_CHUNK_VOXELS, len(voxels), _CHUNK_VOXELS))
    for first in range(0, n_frames, together):
        progress("Drawing", first, n_frames)
        batch = _frames(spline, slice(first, first + together))
        chunks = [_values(batch, _centres(grid, part), derivatives) for part in parts]
        for frame in range(batch.coefficients.shape[1]):
            volume = np.full(grid.shape, outside, dtype=np.float32)
            volume[inside] = np.concatenate([chunk[:, frame] for chunk in chunks])
            yield volume


def _frames(spline: Spline, frames: slice) -> Spline:
    def columns(array: Floats) -> Floats:
        return array.reshape(len(array), -1)[:, frames].copy()

    term = None if spline.guide_term is None else columns(spline.guide_term)
    return replace(spline, coefficients=columns(spline.coefficients), guide_term=term)


def _domain(spline: Spline, grid: Grid) -> Bools:
    inside = np.zeros(math.prod(grid.shape), dtype=bool)
    for first in range(0, inside.size, _CHUNK_VOXELS):
        part = np.arange(first, min(first + _CHUNK_VOXELS, inside.size))
        points = _centres(grid, part)
        if spline.support is None:
            inside[part] = spline.mesh.locate(points).tetrahedra >= 0
        else:
            voxels = _holding_voxels(spline.support, points)
            on_grid = ((voxels >= 0) & (voxels < spline.support.mask.shape)).all(axis=1)
            inside[part[on_grid]] = spline.support.mask[tuple(voxels[on_grid].astype(int).T)]
    return inside.reshape(grid.shape)


def _values(spline: Spline, points: Floats, derivatives: Sequence[Orders]) -> Floats:
    parts = [_covered_values(spline, points, orders) for orders in derivatives]
    values = parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0)
    return np.asarray(values, dtype=np.float32)


def _covered_values(spline: Spline, points: Floats, orders: Orders) -> Floats:
    """A mesh covers the voxels' centres. A corner that it misses takes the value at the centre."""
    values = spline(points, orders)
    missed = np.isnan(values).all(axis=1)
    if spline.support is not None and missed.any():
        centres = spline.support.grid.to_world(_holding_voxels(spline.support, points[missed]))
        values[missed] = spline(centres, orders)
    return values


def _holding_voxels(support: VoxelSupport, points: Floats) -> Floats:
    """A point between two voxels always takes the higher, so that each gets an equal share."""
    return np.asarray(np.floor(support.grid.to_indices(points) + 0.5001))


def _centres(grid: Grid, voxels: Ints) -> Floats:
    return grid.to_world(np.column_stack(np.unravel_index(voxels, grid.shape)))
