"""Telling zeros that stand for "not measured" from zeros that were counted.

Skull-stripping, resampling and a short field of view leave solid patches of exact zeros, beside
which the image goes on at its full height. Counted or clipped zeros are speckled, or are reached
by fading.
"""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints

_FEWEST_VOXELS = 30
# For a body and for a sheet: the most neighbours for each zero, and the most faces that one of
# those shares with zeros. Speckle of any density has more of one or the other.
_SOLID = ((1.3, 2.4), (2.1, 1.15))
# The size of the values beside a patch, over that of the next layer.
_LEAST_HEIGHT = 0.55
_STEPS = [(axis, step) for axis in range(3) for step in (-1, 1)]


def unmeasured_zeros(volume: Floats, mask: Bools) -> Bools:
    """The voxels of the `mask` that hold such zeros. No value outside it is looked at."""
    zeros = mask & (volume == 0)
    if np.count_nonzero(zeros) < _FEWEST_VOXELS:
        return np.zeros(mask.shape, bool)
    patches, count = ndimage.label(zeros, np.ones((3, 3, 3)))
    if np.bincount(patches[zeros]).max() < _FEWEST_VOXELS:
        return np.zeros(mask.shape, bool)
    data = mask & ~zeros & np.isfinite(volume)
    first, n_zeros = _beside(patches, data)
    second, _ = _beside(first, data & (first == 0))

    def means(layer: Ints, values: Floats | Ints) -> Floats:
        inside = layer > 0
        totals = np.bincount(layer[inside], np.abs(values[inside]), count + 1)
        return np.asarray(totals / np.maximum(np.bincount(layer[inside], None, count + 1), 1))

    sizes, neighbours = (
        np.bincount(layer[layer > 0], None, count + 1) for layer in (patches, first)
    )
    height, faces = means(first, volume), means(first, n_zeros)
    # Beside the zeros of a drawn shape or a label map there is no noise.
    varies = means(first, volume - height[first] * np.sign(volume)) > 1e-4 * height
    is_unmeasured = (
        (sizes >= _FEWEST_VOXELS)
        & np.any([(neighbours < most * sizes) & (faces < each) for most, each in _SOLID], axis=0)
        & (height > _LEAST_HEIGHT * means(second, volume))
        & varies
    )
    return np.asarray(is_unmeasured[patches])


def _beside(numbers: Ints, among: Bools) -> tuple[Ints, Ints]:
    """For the voxels `among`: a number that they share a face with, and how many such faces."""
    padded = np.pad(numbers, 1)
    found, faces = np.zeros_like(numbers), np.zeros(numbers.shape, np.int8)
    for axis, step in _STEPS:
        moved = np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1]
        np.maximum(found, moved, out=found)
        faces += moved > 0
    return found * among, faces
