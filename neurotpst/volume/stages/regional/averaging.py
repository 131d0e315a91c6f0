"""How much of a stationary field's variance is left in each region's mean.

That is the field's spectrum, summed with the region's own power spectrum as its weights.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.noise.spectrum import Spectrum, frequencies_of, interpolation
from neurotpst.runtime.compiled import current_threads

# Spectra run straight between these frequencies along each axis, in cycles a voxel. They crowd at
# the low ones, which a mean keeps.
_KNOTS = 0.5 * np.linspace(0, 1, 12) ** 2
# A region is transformed on a torus, with at least this many voxels between its opposite faces.
_MARGIN = 6
# A scattered region is wrapped around a smaller one: of this many times its voxels, or of so many.
_MOST_TIMES_ITS_VOXELS = 64
_SMALLEST_WRAPPED = 16**3
_VOXELS_IN_A_BATCH = 2_000_000


def at_knots(spectrum: Spectrum) -> Floats:
    """Return the flat float32 values of a `spectrum` that `variances_of_means` reads."""
    return spectrum.at([_KNOTS] * 3).ravel()


def variances_of_means(shares: Any, mask: Bools, spectra: Floats) -> Floats:
    """Return the (m, k) variances of regions' means, in fields with each of k spectra.

    Parameters
    ----------
    shares : CSR (m, n) each region's share of each of the `mask`'s voxels
    mask : a volume
    spectra : (k, knots) as `at_knots` gives them
    """
    flat = np.flatnonzero(mask)
    variances = np.empty((shares.shape[0], len(spectra)))
    for shape, regions in _batches(shares, mask):
        weights = shares[regions].tocoo()
        places = np.unravel_index(flat[weights.col], mask.shape)
        cells = np.ravel_multi_index((weights.row, *places), (len(regions), *shape), mode="wrap")
        volumes = np.zeros((len(regions), *shape), np.float32)
        np.add.at(volumes.ravel(), cells, weights.data.astype(np.float32))
        variances[regions] = _power_at_knots(volumes) @ spectra.T
    return np.asarray(variances / shares.sum(axis=1)[:, None] ** 2)


def _batches(shares: Any, mask: Bools) -> Iterator[tuple[tuple[int, ...], Ints]]:
    """Yield the shape of a torus, and the numbers of some regions that it suits."""
    starts = shares.indptr[:-1]
    places = np.argwhere(mask).astype(np.int16 if max(mask.shape) < 2**15 else int)[shares.indices]
    extents = np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts) + 1
    # Few shapes make large batches.
    ladder = np.ravel(2 ** np.arange(1, 30)[:, None] * [4, 5, 6])
    steps = np.searchsorted(ladder, extents.astype(int) + _MARGIN)
    most = np.maximum(_MOST_TIMES_ITS_VOXELS * np.diff(shares.indptr), _SMALLEST_WRAPPED)
    while (is_over := ladder[steps].prod(axis=1) > most).any():
        steps[is_over, steps[is_over].argmax(axis=1)] -= 1
    shapes, kinds = np.unique(ladder[steps], axis=0, return_inverse=True)
    for kind, shape in enumerate(shapes):
        regions = np.flatnonzero(kinds == kind)
        size = max(_VOXELS_IN_A_BATCH // shape.prod(), 1)
        for first in range(0, len(regions), size):
            yield tuple(shape.tolist()), regions[first : first + size]


def _power_at_knots(volumes: Floats) -> Floats:
    """The (k, knots) shares that each of (k, x, y, z) `volumes` has of its sum of squares."""
    shape = volumes.shape[1:]
    transform = fft.rfftn(volumes, axes=(1, 2, 3), workers=current_threads())
    power = transform.real**2 + transform.imag**2
    # The last axis holds only one of each pair of opposite frequencies.
    power[..., 1:-1] *= 2
    for frequencies in frequencies_of(shape):
        hats = interpolation(abs(frequencies.ravel()), _KNOTS).astype(np.float32)
        power = np.tensordot(power, hats, (1, 0))
    return np.asarray(power.reshape(len(volumes), -1) / np.float32(np.prod(shape)))
