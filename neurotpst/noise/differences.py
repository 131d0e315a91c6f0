"""An image's first and second differences, in one pass over it."""

from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_parallel, kernel

# Sums are made in single precision over so many voxels, whatever the threads.
_BLOCK = 2**16


class Derivatives(NamedTuple):
    """Each is 0 where the differences are not valid.

    Attributes
    ----------
    laplacian : a volume of the Laplacian's negative
    slopes : a volume of the squared length of the central differences
    first, second : (3,) the summed sizes of those differences along each axis
    """

    laplacian: Floats
    slopes: Floats
    first: Floats
    second: Floats


def differences(volume: Floats, valid: Bools, spacing: Floats) -> Derivatives:
    """Return those of a `volume`, at the `valid` voxels, along the axes of finite (3,) `spacing`.

    A valid voxel must have both its neighbours along those axes.
    """
    strides = np.array([volume[0].size, volume.shape[2], 1]) * np.isfinite(spacing)
    reach = int(strides.max())
    inputs = np.asarray(volume, np.float32).ravel(), valid.ravel()
    laplacian = np.zeros(volume.shape, np.float32)
    slopes = np.zeros(volume.shape, np.float32)
    outputs = laplacian.ravel(), slopes.ravel()
    end = volume.size - reach
    spans = [(start, min(start + _BLOCK, end)) for start in range(reach, end, _BLOCK)]
    sums = in_parallel(_differences, spans, *inputs, strides, spacing.astype(np.float32), *outputs)
    first, second = sum(sums, np.zeros((2, 3)))
    return Derivatives(laplacian, slopes, first, second)


@kernel
def _differences(
    span: tuple[int, int],
    volume: Floats,
    valid: Bools,
    strides: Ints,
    spacing: Floats,
    laplacian: Floats,
    slopes: Floats,
) -> Floats:
    sums = np.zeros((2, 3))
    for axis in range(3):
        step = np.uint64(strides[axis])
        per_length = np.float32(1) / spacing[axis]
        first = second = np.float32(0)
        for i in range(np.uint64(span[0]), np.uint64(span[1])):
            ahead = (volume[i + step] - volume[i]) * np.float32(valid[i])
            behind = (volume[i] - volume[i - step]) * np.float32(valid[i])
            slope = (ahead + behind) * per_length
            laplacian[i] -= (ahead - behind) * per_length * per_length
            slopes[i] += slope * slope
            first += abs(ahead)
            second += abs(ahead - behind)
        sums[0, axis] = first
        sums[1, axis] = second
    return sums
