"""Flat gaps in a cloud of points that are too narrow for a ball, and too broad to be chance."""

from typing import Any

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.grid import Grid

# A place is in a slot if an empty slab through it parts its neighbours, with some on each side.
_N_NEIGHBOURS = 40
_FEWEST_ON_A_SIDE = 6
_N_DIRECTIONS = 200
# The slab's half-width over the farthest neighbour's distance. One in 25,000 is empty by chance.
_HALF_WIDTH = 0.15
# In spacings of the points: the least distance of such a place from any, and a slot's least volume.
_CLEAR = 0.6
_LEAST_VOLUME = 8.0
# Gaps that take up more of the solid than this are how it was sampled, as between slices.
_MAX_SHARE = 0.1
# In a cloud with more such places, a gap of two spacings is far finer than any mesh.
_MAX_PLACES = 200_000
_AT_ONCE = 500
# In voxels, of which a spacing has about two and a half.
_DISC_RADIUS = 3
_DISC_HALF_WIDTH = 0.75


def find_slots(cloud: Floats, solid: Bools, grid: Grid, spacing: float) -> Bools:
    """Return the voxels in and near the `solid` that lie in such gaps of the `cloud`."""
    from scipy.spatial import KDTree

    # A gap that is open in parts counts whole.
    voxels = np.argwhere(ndimage.distance_transform_edt(~solid, grid.voxel_size) < spacing)
    slots = np.zeros_like(solid)
    tree = KDTree(cloud)
    nearest = tree.query(grid.to_world(voxels), distance_upper_bound=_CLEAR * spacing)[0]
    voxels = voxels[np.isinf(nearest)]
    if len(cloud) < 4 * _N_NEIGHBOURS or not 0 < len(voxels) <= _MAX_PLACES:
        return slots
    parts = np.array_split(grid.to_world(voxels), -(-len(voxels) // _AT_ONCE))
    normals = np.vstack([_slab_normals(tree, places) for places in parts])
    slots[tuple(voxels.T)] = normals.any(axis=1)
    if (slots & solid).sum() > _MAX_SHARE * solid.sum():
        return np.zeros_like(solid)
    numbers = ndimage.label(slots, np.ones((3, 3, 3)))[0][tuple(voxels.T)]
    volumes = np.bincount(numbers) * grid.voxel_volume
    is_broad = (numbers > 0) & (volumes[numbers] > _LEAST_VOLUME * spacing**3)
    return _discs(voxels[is_broad], normals[is_broad], solid.shape)


def _slab_normals(tree: Any, places: Floats) -> Floats:
    """Return the (m, 3) normals of the empty slabs through the `places`; 0 where there is none."""
    distances, neighbours = tree.query(places, _N_NEIGHBOURS)
    offsets = (tree.data[neighbours] - places[:, None]) / distances[:, -1:, None]
    directions = _directions()
    heights = offsets.astype(np.float32) @ directions
    best = np.abs(heights).min(axis=1).argmax(axis=1)
    heights = heights[np.arange(len(places)), :, best]
    fewer = np.minimum((heights > 0).sum(axis=1), (heights < 0).sum(axis=1))
    is_slot = (np.abs(heights).min(axis=1) > _HALF_WIDTH) & (fewer >= _FEWEST_ON_A_SIDE)
    # Only the middle of a gap is taken, since the solid may reach beyond its outermost points.
    above, below = (np.where(side > 0, side, 1).min(axis=1) for side in (heights, -heights))
    is_slot &= np.abs(above - below) < 1.5 * _HALF_WIDTH
    return np.asarray(directions.T[best] * is_slot[:, None])


def _discs(centres: Ints, normals: Floats, shape: tuple[int, ...]) -> Bools:
    """Mark the middle of each slab, which carries a slot out to its mouth."""
    offsets = np.argwhere(np.ones((2 * _DISC_RADIUS + 1,) * 3)) - _DISC_RADIUS
    offsets = offsets[np.linalg.norm(offsets, axis=1) <= _DISC_RADIUS]
    discs, steps = np.nonzero(np.abs(normals @ offsets.T) < _DISC_HALF_WIDTH)
    marked = np.zeros(shape, bool)
    marked.put(np.ravel_multi_index((centres[discs] + offsets[steps]).T, shape, mode="clip"), True)
    return marked


def _directions() -> Floats:
    """(3, k) unit vectors spread evenly over a hemisphere, along a Fibonacci spiral."""
    steps = np.arange(_N_DIRECTIONS) + 0.5
    z = steps / _N_DIRECTIONS
    angles = np.pi * (3 - np.sqrt(5)) * steps
    return np.array(
        [np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z], "f4"
    )
