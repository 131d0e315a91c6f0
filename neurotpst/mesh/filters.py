"""Gaussian filters on voxel arrays. Widths here are SDs in voxels, one for each axis."""

from functools import lru_cache

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.separable import along_axes
from neurotpst.runtime.compiled import elementwise

# For each axis, the number of the part that each voxel lies in.
Slots = tuple[Ints, ...] | None

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))


def blur(volume: Floats | Bools, sds: Floats | float, slots: Slots = None) -> Floats:
    """The finite `volume` filtered, as float32, taking everything beyond its edges for 0."""
    return along_axes(volume, gaussian_matrices(volume.shape, sds, slots))


def gaussian_matrices(
    shape: tuple[int, ...], sds: Floats | float, slots: Slots = None
) -> list[Floats]:
    """One for each axis. None reaches from one of an axis's `slots` into another."""
    matrices = [gaussian_matrix(*axis) for axis in zip(shape, np.broadcast_to(sds, 3), strict=True)]
    for axis, numbers in enumerate(slots or ()):
        matrices[axis] = matrices[axis] * (numbers[:, None] == numbers)
    return matrices


class LocalMeans:
    """Gaussian means of `sds` voxels over those that are `known`, within any `slots`."""

    def __init__(self, known: Bools, sds: Floats | float, slots: Slots = None) -> None:
        self._matrices = gaussian_matrices(known.shape, sds, slots)
        self._weights = along_axes(known, self._matrices)

    def of(self, volume: Floats, prior: float = 0.0, prior_weight: float = 1e-12) -> Floats:
        """Those of a `volume` that is 0 where unknown. Far from data they are the `prior`."""
        extra = np.float32(prior_weight)
        return elementwise(
            lambda sums, weights: (sums + extra * np.float32(prior)) / (weights + extra),
            along_axes(volume, self._matrices),
            self._weights,
        )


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


@lru_cache(maxsize=32)
def gaussian_matrix(length: int, sd: float) -> Floats:
    """The (length, length) matrix of the sampled Gaussian, cut off at four SDs. Read-only."""
    # Taps beyond the volume's own length would meet only zeros.
    radius = min(int(np.ceil(4 * sd)), length)
    taps = np.exp(-0.5 * np.minimum(np.arange(length + 1) / max(sd, 1e-3), 8) ** 2)
    taps[(np.arange(length + 1) > radius) | (taps < 1e-12)] = 0
    lags = np.abs(np.arange(length)[:, None] - np.arange(length))
    matrix = np.asarray(taps[lags] / (2 * taps.sum() - 1), np.float32)
    matrix.flags.writeable = False
    return matrix
