"""Gaussian filters on voxel arrays. Widths here are SDs in voxels, one for each axis."""

from collections.abc import Sequence

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_parallel

# For each axis, the number of the part that each voxel lies in.
Slots = tuple[Ints, ...] | None

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))
# The rows of a matrix that are applied at once, and the numbers that stay in the cache meanwhile.
_ROWS = 32
_IN_CACHE = 60_000


def blur(volume: Floats | Bools, sds: Floats | float, slots: Slots = None) -> Floats:
    """The finite `volume` filtered, as float32, taking everything beyond its edges for 0."""
    return along_axes(volume, gaussian_matrices(volume.shape, sds, slots))


def gaussian_matrices(
    shape: tuple[int, ...], sds: Floats | float, slots: Slots = None
) -> list[Floats]:
    """One for each axis. None reaches from one of an axis's `slots` into another."""
    matrices = [gaussian_matrix(*axis) for axis in zip(shape, np.broadcast_to(sds, 3), strict=True)]
    for matrix, numbers in zip(matrices, slots or (), strict=False):
        matrix *= numbers[:, None] == numbers
    return matrices


class LocalMeans:
    """Gaussian means of `sds` voxels over those that are `known`, within any `slots`."""

    def __init__(self, known: Bools, sds: Floats | float, slots: Slots = None) -> None:
        self._matrices = gaussian_matrices(known.shape, sds, slots)
        self._weights = along_axes(known, self._matrices)

    def of(self, volume: Floats, prior: float = 0.0, prior_weight: float = 1e-12) -> Floats:
        """Those of a `volume` that is 0 where unknown. Far from data they are the `prior`."""
        means = along_axes(volume, self._matrices)
        means += np.float32(prior_weight) * np.float32(prior)
        means /= self._weights + np.float32(prior_weight)
        return means


def local_mean(volume: Floats, known: Bools, sds: Floats | float) -> Floats:
    """The weighted mean of the `known` values nearby, and their overall mean where none is near."""
    values = np.asarray(volume * known, np.float32)
    overall = values.sum(dtype=float) / max(np.count_nonzero(known), 1)
    return LocalMeans(known, sds).of(values, overall, 1e-4)


def sds_that_correlate(correlations: Floats) -> Floats:
    """Those of the Gaussians after which neighbours in white noise have these `correlations`."""
    sds = np.geomspace(0.3, 128, 200)
    taps = np.exp(-0.5 * np.minimum(np.arange(-600, 601) / sds[:, None], 20) ** 2)
    known = np.square(np.diff(taps)).sum(axis=1) / (2 * np.square(taps).sum(axis=1))
    return np.exp(
        np.interp(-np.log(np.maximum(1 - correlations, 1e-30)), -np.log(known), np.log(sds))
    )


def along_axes(volume: Floats | Bools, matrices: Sequence[Floats]) -> Floats:
    """Multiply each axis by its matrix, in float32. BLAS does it faster than a filter's loop."""
    first, second, third = map(_blocks, matrices)
    _, height, depth = volume.shape
    shape = [len(matrix) for matrix in matrices]
    result = np.empty(shape, np.float32)

    def fill(block: tuple[slice, slice, Floats]) -> None:
        planes, read, matrix = block
        slab = matrix @ np.asarray(volume[read], np.float32).reshape(-1, height * depth)
        for plane in range(0, len(slab), step := 1 + _IN_CACHE // (height * depth)):
            once = slab[plane : plane + step].reshape(-1, height, depth)
            twice = np.empty((len(once), shape[1], depth), np.float32)
            for rows, columns, matrix in second:
                np.matmul(matrix, once[:, columns], out=twice[:, rows])
            lines = twice.reshape(-1, depth)
            out = result[planes][plane : plane + step].reshape(-1, shape[2])
            for rows, columns, matrix in third:
                np.matmul(lines[:, columns], matrix.T, out=out[:, rows])

    in_parallel(fill, first)
    return result


def _blocks(matrix: Floats) -> list[tuple[slice, slice, Floats]]:
    """Runs of rows, each with the columns in which it is not 0. A filter is a narrow band."""
    blocks = []
    for start in range(0, len(matrix), _ROWS):
        rows = slice(start, start + _ROWS)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        columns = slice(used[0], used[-1] + 1) if len(used) else slice(1)
        blocks.append((rows, columns, np.ascontiguousarray(matrix[rows, columns], np.float32)))
    return blocks


def gaussian_matrix(length: int, sd: float) -> Floats:
    """The (length, length) matrix of the sampled Gaussian, cut off at four SDs."""
    # Taps beyond the volume's own length would meet only zeros.
    radius = min(int(np.ceil(4 * sd)), length)
    taps = np.exp(-0.5 * np.minimum(np.arange(length + 1) / max(sd, 1e-3), 8) ** 2)
    taps[(np.arange(length + 1) > radius) | (taps < 1e-12)] = 0
    lags = np.abs(np.arange(length)[:, None] - np.arange(length))
    return np.asarray(taps[lags] / (2 * taps.sum() - 1), np.float32)
