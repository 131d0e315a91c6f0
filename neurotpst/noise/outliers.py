"""Values that say nothing of the noise: wild voxels, as a failed fit leaves, and clipped ones."""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints, sampled, sds_holding
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.chance import FALSE_ALARMS
from neurotpst.runtime.compiled import elementwise

# The fences lie beyond the first and last deciles: by so many times the range between those, or so
# many SDs of neighbours' differences, or so many steps of the values, whichever is furthest.
_RANGES = 2.5
_SDS = 15
_STEPS = 8
# A wild voxel departs from its neighbours by this many times the furthest of them. In a
# scanner's last slices they are all far out.
_OVER_NEIGHBOURS = 5
# Beside a real peak, however narrow, the voxels that share a face rise by this share of its height.
_SHOULDER = 0.1
# A cluster of scattered voxels has about this many places at which to gain one more.
_PLACES_TO_GROW = 40
# Single precision cannot fit an image beside values that are this many times further out.
_BEYOND_PRECISION = 1e4
# A ceiling holds this many times as many voxels as any of the few values beneath it.
_PILED_UP = 5
_BENEATH = 8

_OFFSETS = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)
_IS_FACE = np.abs(_OFFSETS).sum(axis=1) == 1


def despiked(voxels: Voxels, values: Floats) -> Floats:
    """The (n,) `values`, NaN where missing, with each wild voxel at its neighbours' median.

    A wild voxel lies far outside the image's range, does not lift its neighbours, and is alone or
    in a cluster that chance could have gathered. If there is none, `values` itself comes back.
    """
    heights = _heights_over_the_fences(voxels, values)
    if not (is_out := heights > 1).any():
        return values
    clusters = ndimage.label(voxels.volume(is_out), np.ones((3, 3, 3)))[0][voxels.mask]
    sizes = np.bincount(clusters)[clusters]
    is_huge = heights >= _least_huge(heights[is_out])
    is_small = is_out & (sizes <= _largest_by_chance(np.sum(is_out & (sizes == 1)), len(values)))
    chosen = np.flatnonzero(is_huge | is_small)
    around = _neighbours(voxels, np.where(is_huge | is_small, np.nan, values), chosen)
    base = _medians(around)
    faces = _medians(around[:, _IS_FACE])
    has_shoulder = (faces - base) / (values[chosen] - base + 1e-300) > _SHOULDER
    spreads = np.fmax.reduce(np.abs(around - base[:, None]), axis=1)
    stands_out = np.abs(values[chosen] - base) > _OVER_NEIGHBOURS * spreads
    is_wild = is_huge[chosen] | (stands_out & ~has_shoulder)
    if not is_wild.any():
        return values
    result = values.copy()
    result[chosen[is_wild]] = np.where(np.isnan(base), np.nanmedian(values), base)[is_wild]
    return result


def unclipped(values: Floats) -> Floats:
    """The (n,) `values`, with NaN for those that are piled up at a ceiling and so have no noise."""
    levels, counts = np.unique(sampled(values[~np.isnan(values)]), return_counts=True)
    if len(levels) > _BENEATH and counts[-1] > _PILED_UP * counts[-1 - _BENEATH : -1].max():
        return np.where(values >= levels[-1], np.nan, values)
    return values


def step_of(values: Floats) -> float:
    """The typical gap between the distinct ones of the `values`, such as one count."""
    levels = np.unique(sampled(values[~np.isnan(values)])[::4])
    return float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0


def _heights_over_the_fences(voxels: Voxels, values: Floats) -> Floats:
    """(n,) distances from the middle eight tenths of the values, which are 1 at the fences."""
    present = values[~np.isnan(values)]
    if len(present) < len(_OFFSETS):
        return np.zeros(len(values))
    low, high = np.quantile(sampled(present), [0.1, 0.9])
    sd = np.quantile(np.abs(sampled(np.diff(present))), 0.8) / sds_holding(0.8) / np.sqrt(2)
    bulk = present if low == high else present[(present >= low) & (present <= high)]
    reach = max(_RANGES * (high - low), _SDS * sd, _STEPS * step_of(bulk)) or np.inf
    return elementwise(lambda v: np.nan_to_num(np.maximum(v - high, low - v) / reach), values)


def _least_huge(heights: Floats) -> float:
    """The first of the `heights` that lies beyond a wide gap, or else infinity."""
    ladder = np.r_[1, np.sort(heights)]
    return float(ladder[1:][ladder[1:] > _BEYOND_PRECISION * ladder[:-1]].min(initial=np.inf))


def _largest_by_chance(n_alone: int, n_voxels: int) -> float:
    """The size that a cluster can reach, if voxels fall at random and `n_alone` touch no other."""
    growth = min(_PLACES_TO_GROW * max(n_alone, 1) / n_voxels, 0.8)
    return float(1 + np.log(FALSE_ALARMS / max(n_alone, 1)) / np.log(growth))


def _neighbours(voxels: Voxels, values: Floats, chosen: Ints) -> Floats:
    """The (m, 26) `values` around the `chosen` voxels, and NaN outside their own regions."""
    regions = np.pad(voxels.regions, 1)
    numbers = np.pad(voxels.numbers, 1)
    places = np.flatnonzero(regions)[chosen, None]
    around = places + _OFFSETS @ (regions[0].size, regions.shape[2], 1)
    is_own: Bools = regions.take(around) == regions.take(places)
    return np.where(is_own, values[numbers.take(around)], np.nan)


def _medians(rows: Floats) -> Floats:
    """Of each row's values that are not NaN, or NaN."""
    counts = np.count_nonzero(~np.isnan(rows), axis=1)
    ordered = np.sort(rows, axis=1)
    middles = np.column_stack([(counts - 1) // 2, counts // 2])
    return np.asarray(np.take_along_axis(ordered, middles, axis=1).mean(axis=1))
