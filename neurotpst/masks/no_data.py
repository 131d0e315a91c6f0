"""Telling zeros that stand for "not measured" from zeros that were counted.

Skull-stripping, resampling and a short field of view leave solid patches of exact zeros, beside
which the image goes on at its full height. Counted or clipped zeros are speckled, or are reached
by fading.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints

_FEWEST_VOXELS = 30
# For a body and for a sheet: the most neighbours for each zero, and the most faces that one of
# those shares with zeros. Speckle of any density has more of one or the other.
_SOLID = ((1.3, 2.4), (2.1, 1.15))
# The size of the values beside a patch, over that of the next layer.
_LEAST_HEIGHT = 0.55
# Zeros with data on most sides, over the voxels beside the patch. A mean of four counts gives this.
_MOST_SPECKS = 0.02


def unmeasured_zeros(volume: Floats, mask: Bools) -> Bools:
    """The voxels of the `mask` that hold such zeros. No value outside it is looked at."""
    zeros = mask & (volume == 0)
    if np.count_nonzero(zeros) < _FEWEST_VOXELS:
        return np.zeros(mask.shape, bool)
    patches, count = ndimage.label(zeros, np.ones((3, 3, 3)))
    data = np.pad(mask & ~zeros & np.isfinite(volume), 1)
    numbers = patches[zeros]
    # A zero with data on most of its sides was counted, as were the others of its patch.
    places = np.flatnonzero(np.pad(zeros, 1))
    sides = sum(data.take(places + step).view(np.uint8) for step in _steps(data))
    specks = np.bincount(numbers, sides >= 4, count + 1)
    first = _Layer.beside(places, numbers, data)
    data.ravel()[first.places] = False
    second = _Layer.beside(first.places, first.numbers, data)

    def means(layer: _Layer, values: Floats | Ints) -> Floats:
        totals = np.bincount(layer.numbers, np.abs(values), count + 1)
        return np.asarray(totals / np.maximum(np.bincount(layer.numbers, None, count + 1), 1))

    near, far = (
        volume[tuple(np.subtract(np.unravel_index(layer.places, data.shape), 1))]
        for layer in (first, second)
    )
    sizes, neighbours = (
        np.bincount(patches, None, count + 1) for patches in (numbers, first.numbers)
    )
    height = means(first, near)
    faces = means(first, first.faces)
    # Beside the zeros of a drawn shape or a label map there is no noise.
    varies = means(first, near - height[first.numbers] * np.sign(near)) > 1e-4 * height
    is_unmeasured = (
        (sizes >= _FEWEST_VOXELS)
        & np.any(
            [(neighbours < most * sizes) & (faces < most_faces) for most, most_faces in _SOLID],
            axis=0,
        )
        & (height > _LEAST_HEIGHT * means(second, far))
        & varies
        & (specks < _MOST_SPECKS * neighbours)
    )
    zeros[zeros] = is_unmeasured[numbers]
    return np.asarray(zeros)


def zeros_of_no_tissue(volume: Floats, labelled: Bools) -> Bools:
    """The zeros that are no data in a blurred scan, into which the `labelled` tissues spill.

    Those are the patches with a solid core, however the scan fades towards them. If one touches the
    labels, the scan was stripped, and so are all the zeros in its thin gaps.
    """
    zeros = np.asarray(volume == 0)
    cores = ndimage.minimum_filter(zeros, 3, mode="constant", cval=True) if zeros.any() else zeros
    if not cores.any():
        return np.zeros(volume.shape, bool)
    patches, count = ndimage.label(zeros)
    solid = np.asarray((np.bincount(patches[cores], minlength=count + 1) > 0)[patches])
    return (
        zeros
        if (solid & ndimage.maximum_filter(labelled.reshape(volume.shape), 3)).any()
        else solid
    )


def _steps(volume: Bools) -> list[int]:
    """From a flat place in the `volume` to the six that share a face with it."""
    return [sign * stride for stride in (volume[0].size, volume.shape[2], 1) for sign in (-1, 1)]


class _Layer(NamedTuple):
    """Flat `places`, each with the number of a patch that it touches, and by how many `faces`."""

    places: Ints
    numbers: Ints
    faces: Ints

    @classmethod
    def beside(cls, places: Ints, numbers: Ints, among: Bools) -> Self:
        """Those of the voxels `among`, a padded volume, that share a face with these."""
        steps = _steps(among)
        touching = [np.flatnonzero(among.take(places + step)) for step in steps]
        reached = [places[touches] + step for touches, step in zip(touching, steps, strict=True)]
        found, which, faces = np.unique(np.hstack(reached), return_inverse=True, return_counts=True)
        highest = np.zeros(len(found), int)
        np.maximum.at(highest, which, numbers[np.hstack(touching)])
        return cls(found, highest, faces)
