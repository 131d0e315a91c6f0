"""Gaussian filters on voxel arrays. Widths here are SDs in voxels, one for each axis."""

from collections.abc import Sequence

import numpy as np

from neurotpst.arrays import Bools, Floats

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))


def blur(volume: Floats | Bools, sds: Floats | float) -> Floats:
    """The finite `volume` filtered, as float32, taking everything beyond its edges for 0."""
    sizes = zip(volume.shape, np.broadcast_to(sds, 3), strict=True)
    return along_axes(volume, [gaussian_matrix(n, sd) for n, sd in sizes])


def local_mean(volume: Floats, known: Bools, sds: Floats | float) -> Floats:
    """The weighted mean of the `known` values nearby, and their overall mean where none is near."""
    values = np.asarray(volume * known, np.float32)
    overall = np.float32(values.sum(dtype=float) / max(np.count_nonzero(known), 1))
    prior = np.float32(1e-4)
    return np.asarray((blur(values, sds) + prior * overall) / (blur(known, sds) + prior))


def along_axes(volume: Floats | Bools, matrices: Sequence[Floats]) -> Floats:
    """Multiply each axis by its matrix, in float32. BLAS does it faster than a filter's loop."""
    first, second, third = (np.asarray(matrix, np.float32) for matrix in matrices)
    single = np.asarray(volume, np.float32)
    result = (first @ single.reshape(len(single), -1)).reshape(len(first), *single.shape[1:])
    result = (second @ result).reshape(-1, single.shape[2]) @ third.T
    return np.asarray(result.reshape(len(first), len(second), len(third)))


def gaussian_matrix(length: int, sd: float) -> Floats:
    """The (length, length) matrix of the sampled Gaussian, cut off at four SDs."""
    # Taps beyond the volume's own length would meet only zeros.
    radius = min(int(np.ceil(4 * sd)), length)
    taps = np.exp(-0.5 * np.minimum(np.arange(length + 1) / max(sd, 1e-3), 8) ** 2)
    taps[(np.arange(length + 1) > radius) | (taps < 1e-12)] = 0
    lags = np.abs(np.arange(length)[:, None] - np.arange(length))
    return np.asarray(taps[lags] / (2 * taps.sum() - 1), np.float32)
