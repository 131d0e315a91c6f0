"""How the noise's level varies: smoothly in space, and with the intensity."""

from itertools import combinations

import numpy as np

from neurotpst.arrays import Floats, Ints, sampled
from neurotpst.mesh.filters import blur
from neurotpst.noise.chance import CLEAR

# Four for each of the trend's three terms.
_N_BINS = 12
# No voxel's variance is under this share of the mean.
_FLOOR = 1e-4
# An iterative reconstruction's noise is finer where it is bright, so less of it outlasts a fit.
_OF_THE_TREND = 0.85


def level_map(squares: Floats, weights: Floats, intensity: Floats | None, sds: Floats) -> Floats:
    """A volume in proportion to the noise's SD, from `squares` of noise that count by `weights`.

    They are pooled over `sds` voxels. The `intensity` supplies what varies faster than that.
    """
    prior = np.float32(1e-3 * weights.max())
    total = blur(weights, sds) + prior
    counted = sampled(np.flatnonzero(weights > 0.2 * weights.max()))

    def pooled(values: Floats) -> Floats:
        overall = values.ravel()[counted].mean() or np.float32(1)
        mean = (blur(values * weights, sds) + prior * overall) / total
        return np.asarray(np.maximum(mean, _FLOOR * overall))

    # Sizes and not squares at first: edges sway them less.
    variance = np.float32(np.pi / 2) * np.square(pooled(np.sqrt(squares)))
    trend = np.ones(1, np.float32)
    for _ in range(1 if intensity is None else 3):
        # What noise cannot reach is structure.
        capped = np.minimum(squares, CLEAR**2 * variance * trend)
        if intensity is not None:
            trend = _trend(intensity, (capped / variance).ravel()[counted], counted)
        variance = pooled(capped / trend)
    return np.asarray(np.sqrt(variance * trend**_OF_THE_TREND))


def _trend(intensity: Floats, ratios: Floats, counted: Ints) -> Floats:
    """a + b·I + c·I², with no term negative, fitted to the `ratios` at the `counted` voxels.

    It cannot peak at middling intensities, where the edges are.
    """
    own = intensity.ravel()[counted]
    low, high = np.quantile(own, [0.002, 0.998])
    if high <= low or len(own) < 20 * _N_BINS or not ratios.any():
        return np.ones(1, np.float32)
    scaled = np.maximum(intensity - np.float32(low), 0) / np.float32(high - low)
    own = np.minimum(scaled.ravel()[counted], 1)
    bins = np.searchsorted(np.quantile(own, np.arange(1, _N_BINS) / _N_BINS), own)
    counts, means, *powers = (np.bincount(bins, x) for x in (None, ratios, own, own**2))
    known = means > 0
    terms = np.column_stack([counts, *powers])[known] / means[known, None]
    a, b, c = _non_negative_fit(terms, np.ones(len(terms))).astype(np.float32)
    # Beyond the intensities that were seen, the variance grows as that of counts.
    trend = a + scaled * (b + c * np.minimum(scaled, 1))
    return np.asarray(np.maximum(trend, np.float32(0.02 * ratios.mean())))


def _non_negative_fit(terms: Floats, target: Floats) -> Floats:
    """Least squares on each subset. Importing SciPy's `nnls` takes 0.3 s, a tenth of a PET run."""
    fits = []
    for size in (1, 2, 3):
        for chosen in map(list, combinations(range(3), size)):
            fit = np.zeros(3)
            fit[chosen] = np.linalg.lstsq(terms[:, chosen], target, rcond=None)[0]
            fits.append(fit)
    return min((f for f in fits if f.min() >= 0), key=lambda f: np.square(terms @ f - target).sum())
