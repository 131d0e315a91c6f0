"""How much of what a fit removed from each region was signal, by empirical Bayes.

What was removed is noise of a known variance, plus signal. Like regions share a mean for that
signal, and a mixture of normal scales around it (Stephens, 2016). The largest scales are always
kept possible, so that a lone lesion is not taken for its neighbours' noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from neurotpst.arrays import Floats, Ints

# The signal's possible SDs, in those of a voxel's noise, and the one that is usual.
_SCALES = np.array([0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 5, 20, 1000])
_USUAL = 0.2
# Beforehand, larger ones are rarer by this power. That counts as much as so many like regions.
_TAIL = 1.5
_PRIOR_REGIONS = 3
# Regions are alike within a factor of e in size, and within this share of the levels' SD. That is
# at least so many SEs, or noise would choose a region's company.
_ALIKE_IN_LEVEL = 0.7
_FEWEST_SES = 2.0
# A change over time is as smooth as this many of the slowest cosines.
_COSINES = 2.5, 6.0
_ROUNDS = 4
_STEPS_IN_A_ROUND = 25


class Removed(NamedTuple):
    """What a fit removed from m regions. Arrays are (m, frames), but for the last two.

    Attributes
    ----------
    means : those of the input less the fit
    variances : what noise alone would give them, if it were removed alike everywhere
    noise_sd : that of the region's voxels
    input_variances : those of the input's means
    levels : the fit's means
    sizes : (m,) in voxels
    vigour : (m,) the mean square that was removed from its voxels, over that of the mask
    """

    means: Floats
    variances: Floats
    noise_sd: Floats
    input_variances: Floats
    levels: Floats
    sizes: Floats
    vigour: Floats


class Signal(NamedTuple):
    """The (m, frames) `means` that were signal, and how they follow what was removed.

    Attributes
    ----------
    slopes : their derivatives by what was removed from the same region and frame
    crosstalk : the sum of the squared derivatives by all else, in units of a like variance
    """

    means: Floats
    slopes: Floats
    crosstalk: Floats


def signal_in(removed: Removed, is_in_time: bool) -> Signal:
    """Return the posterior means of the signal. Frames that are `in time` may change smoothly."""
    likeness, kinds = _likeness(removed)
    vigour = (likeness @ removed.vigour + 2) / (likeness.sum(axis=1) + 2)
    variances = np.maximum(removed.variances / removed.noise_sd**2 * vigour[kinds, None], 1e-12)
    # In these units, a region's frames are equally noisy.
    noise = variances.mean(axis=1, keepdims=True)
    relative = np.sqrt(variances / noise)
    scaled = removed.means / removed.noise_sd
    signals, prior = _components(scaled.shape[1], is_in_time)

    precisions = 1 / (noise[:, 0] + _USUAL**2)
    mixtures = np.tile(prior, (len(likeness), 1))
    for _ in range(_ROUNDS):
        # Each region is left out of its own prior mean.
        own = likeness[kinds, np.arange(len(kinds))] * precisions
        total = ((likeness @ precisions)[kinds] - own + _USUAL**-2)[:, None]
        expected = (((likeness * precisions) @ scaled)[kinds] - own[:, None] * scaled) / total
        cosines = fft.dct((scaled - expected) / relative, norm="ortho")
        likelihoods = _likelihoods(cosines, noise, signals)
        for _ in range(_STEPS_IN_A_ROUND):
            posterior = _normalised(likelihoods * mixtures[kinds])
            mixtures = _normalised(likeness @ posterior + _PRIOR_REGIONS * prior)
        kept = sum(p[:, None] * s / (s + noise) for p, s in zip(posterior.T, signals, strict=True))
        precisions = np.mean((1 - kept) / noise, axis=1)

    departures = fft.idct(kept * cosines, norm="ortho")
    # Doubt about the scale is what makes the estimate steeper than its share (Tweedie's formula).
    doubt = sum(
        p[:, None] * np.square(fft.idct(s / (s + noise) * cosines, norm="ortho") - departures)
        for p, s in zip(posterior.T, signals, strict=True)
    )
    share = np.mean(kept, axis=1, keepdims=True)
    of_expected = np.maximum(total - _USUAL**-2, 0) / total**2
    return Signal(
        removed.noise_sd * (expected + relative * departures),
        share + doubt / noise,
        np.var(kept, axis=1, keepdims=True) + (1 - share) ** 2 * of_expected / variances,
    )


def _likeness(removed: Removed) -> tuple[Floats, Ints]:
    """Return how like each of k kinds the regions are, (k, m) from 0 to 1, and each one's kind."""
    unit = np.sqrt(np.mean(removed.noise_sd**2, axis=0))
    levels = np.mean(removed.levels / unit, axis=1)
    se = np.sqrt(np.median(np.mean(removed.input_variances / unit**2, axis=1)) / len(unit))
    width = max(_ALIKE_IN_LEVEL * levels.std(), _FEWEST_SES * se) or 1
    places = np.column_stack([np.log(removed.sizes), (levels - levels.mean()) / width])
    centres, kinds = np.unique(np.rint(2 * places) / 2, axis=0, return_inverse=True)
    distances = sum(
        np.square(along - at[:, None]) for along, at in zip(places.T, centres.T, strict=True)
    )
    return np.exp(-distances / 2), kinds.ravel()


def _components(n_frames: int, is_in_time: bool) -> tuple[Floats, Floats]:
    """Return the signal's (h, frames) possible variances in cosines, and their prior weights."""
    numbers = np.arange(n_frames)
    courses = [np.ones(n_frames), numbers == 0]
    if is_in_time:
        courses += [np.exp(-np.square(numbers / count)) for count in _COSINES]
    shapes = np.unique([course / np.mean(course) for course in courses], axis=0)
    signals = np.vstack([np.zeros(n_frames), np.kron(_SCALES[:, None] ** 2, shapes)])
    weights = np.repeat(np.minimum(_USUAL / _SCALES, 1) ** _TAIL, len(shapes))
    return signals, _normalised(np.r_[len(shapes), weights])


def _likelihoods(cosines: Floats, noise: Floats, signals: Floats) -> Floats:
    """Return each region's (m, h) likelihoods, over its highest."""
    squares = np.square(cosines)
    deviances = np.column_stack(
        [np.sum(squares / (noise + signal) + np.log(noise + signal), axis=1) for signal in signals]
    )
    return np.asarray(np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2))


def _normalised(weights: Floats) -> Floats:
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
