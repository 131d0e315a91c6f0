"""How the noise's level varies: smoothly in space, and with the intensity."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from neurotpst.arrays import Floats, Ints, sampled
from neurotpst.mesh.filters import blur
from neurotpst.noise.chance import CLEAR
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.spectrum import Spectrum
from neurotpst.runtime.compiled import elementwise

# The SD, in grains, over which the level is pooled.
POOLED = 3.0
# Four for each of the trend's three terms.
_N_BINS = 12
# No voxel's variance is under this share of the mean.
_FLOOR = 1e-4
# What is pooled over this many times the width varies broadly.
_BROAD = 1.5


@dataclass(frozen=True, eq=False)
class Level:
    """The noise's SD as a `size` times three factors, of which `logs` holds the volumes.

    The first varies broadly in space, the second locally, and the third with the intensity.
    """

    size: float
    logs: tuple[Floats, Floats, Floats]

    def combined(self, exponents: Floats | float = 1.0) -> Floats:
        """A volume in proportion to the SD, with each factor raised to one of (3,) `exponents`."""
        powers = np.broadcast_to(exponents, 3).astype(np.float32)

        def product(*logs: Floats) -> Floats:
            return np.asarray(np.exp(sum(map(np.multiply, powers, logs))))

        return elementwise(product, *np.broadcast_arrays(*self.logs))


def level_in(curvature: Curvature, log_shares: Floats, cells: Spectrum) -> Level:
    """That of an image, from the frequencies at which its noise leads.

    `log_shares` are the noise's in the image's power, in the `cells` of a spectrum.
    """
    gains = cells.with_power(_gains(log_shares))
    squares = elementwise(lambda x: np.square(x / curvature.by_slice), curvature.filtered(gains))
    return measure_level(squares, curvature.flatness, curvature.intensity, POOLED * curvature.grain)


def purity(log_shares: Floats, noise: Spectrum) -> float:
    """The `noise`'s share of the variance from which `level_in` measures its level."""
    passed = noise.weights * noise.power * np.square(_gains(log_shares))
    return float(passed.sum() / np.vdot(passed, np.exp(-np.minimum(log_shares, 0))))


def _gains(log_shares: Floats) -> Floats:
    logs = np.minimum(log_shares, 0)
    return np.asarray(np.exp(2 * (logs - logs.max())))


def measure_level(squares: Floats, weights: Floats, intensity: Floats | None, sds: Floats) -> Level:
    """How the noise's SD varies, from `squares` of noise that count by `weights`.

    They are pooled over `sds` voxels. The `intensity` supplies what varies faster than that.
    """
    prior = np.float32(1e-3 * weights.max())
    total = blur(weights, sds) + prior
    counted = sampled(np.flatnonzero(weights > 0.2 * weights.max()))

    def pooled(quantity: Callable[..., Floats], *volumes: Floats) -> Floats:
        """The local means of a `quantity` that is computed from the `volumes`."""
        overall = quantity(*(volume.flat[counted] for volume in volumes)).mean() or np.float32(1)
        sums = blur(elementwise(lambda w, *rest: w * quantity(*rest), weights, *volumes), sds)
        return elementwise(
            lambda s, t: np.maximum((s + prior * overall) / t, _FLOOR * overall), sums, total
        )

    # Sizes and not squares at first: edges sway them less.
    variance = np.square(pooled(np.sqrt, squares))
    variance *= np.float32(np.pi / 2)
    trend = np.broadcast_to(np.float32(1), squares.shape)
    for repeat in range(1 if intensity is None else 3):
        # What noise cannot reach is structure.
        capped = elementwise(
            lambda s, v, t: np.minimum(s, CLEAR**2 * v * t), squares, variance, trend
        )
        if intensity is not None:
            # The trend has the first say. Pooling would take up much of it, and blur it.
            ratios = capped.flat[counted] / (variance.flat[counted] if repeat else 1)
            trend = _trend(intensity, ratios, counted)
        variance = pooled(np.divide, capped, trend)
    del capped
    logs = elementwise(_log_of_root, variance)
    del variance
    mean = logs.flat[counted].mean()
    logs -= mean
    broadly = _broad_part(logs, weights, _BROAD * sds, prior)
    logs -= broadly
    return Level(float(np.exp(mean)), (broadly, logs, elementwise(_log_of_root, trend)))


def _log_of_root(variance: Floats) -> Floats:
    return np.asarray(np.log(variance) / 2)


def _broad_part(logs: Floats, weights: Floats, sds: Floats, prior: np.float32) -> Floats:
    """Local means, twice: the second pass puts back what the first has flattened of a slope."""
    around = blur(weights, sds) + prior
    first = blur(logs * weights, sds)
    first /= around
    second = blur(elementwise(lambda x, f, w: (x - f) * w, logs, first, weights), sds)
    return elementwise(lambda f, s, a: f + s / a, first, second, around)


def _trend(intensity: Floats, ratios: Floats, counted: Ints) -> Floats:
    """a + b·I + c·I², with no term negative, fitted to the `ratios` at the `counted` voxels.

    It cannot peak at middling intensities, where the edges are.
    """
    intensities = intensity.ravel()[counted]
    low, high = np.quantile(intensities, [0.002, 0.998])
    if high <= low or len(intensities) < 20 * _N_BINS or not ratios.any():
        return np.broadcast_to(np.float32(1), intensity.shape)

    def scaled(values: Floats) -> Floats:
        return np.asarray(np.maximum(values - np.float32(low), 0) / np.float32(high - low))

    intensities = np.minimum(scaled(intensities), 1)
    bins = np.searchsorted(np.quantile(intensities, np.arange(1, _N_BINS) / _N_BINS), intensities)
    counts, means, *powers = (
        np.bincount(bins, x) for x in (None, ratios, intensities, intensities**2)
    )
    known = means > 0
    terms = np.column_stack([counts, *powers])[known] / means[known, None]
    a, b, c = _non_negative_fit(terms, np.ones(len(terms))).astype(np.float32)
    least = np.float32(0.02 * ratios.mean())

    def trend(values: Floats) -> Floats:
        """Beyond the intensities that were seen, the variance grows as that of counts."""
        x = scaled(values)
        return np.asarray(np.maximum(a + x * (b + c * np.minimum(x, 1)), least))

    return elementwise(trend, intensity)


def _non_negative_fit(terms: Floats, target: Floats) -> Floats:
    """Least squares on each subset. Importing SciPy's `nnls` takes 0.3 s, a tenth of a PET run."""
    fits = []
    for size in (1, 2, 3):
        for chosen in map(list, combinations(range(3), size)):
            fit = np.zeros(3)
            fit[chosen] = np.linalg.lstsq(terms[:, chosen], target, rcond=None)[0]
            fits.append(fit)
    return min((f for f in fits if f.min() >= 0), key=lambda f: np.square(terms @ f - target).sum())
