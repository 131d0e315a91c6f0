"""Finding the noise model: from a known filter, from a replicate, or from the image alone."""

from dataclasses import dataclass

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD, local_mean
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.noise.differences import Differences, Stencil
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import warn

# Below this width, in voxels, neighbours correlate by less than 0.06.
_WHITE = 0.38
# Detail that was sampled too coarsely looks like noise through a filter narrower than this.
_NARROW = 0.65
# Reconstruction filters are narrower than this FWHM. What looks wider is a smooth signal.
_WIDEST_MM = 12
_FEWEST_PLACES = 200
# The share of the variance that is believed when detail may be part of it.
_DOUBTFUL = 0.25


def noise_of_known_filter(meshed: MeshedMask, values: Floats, widths: Floats) -> NoiseModel:
    """The noise in (n,) `values`, given the filter's SDs in voxels."""
    volume, unit = _standardised(meshed, values)
    first = Differences(volume, meshed.regions)
    candidates = [(first, _stencil(first, 2)), (first, _stencil(first, 1))]
    if widths.any():
        # Fine detail that the filter did not touch swamps short differences.
        wide = Differences(volume, meshed.regions, max(2, int(widths.max() / 0.6)))
        candidates += [(wide, _stencil(wide, 1)), (wide, _stencil(wide, 2))]
    # Signal only ever adds to a difference, so the least estimate is the best.
    differences, stencil = min(
        candidates, key=lambda c: (not c[0].count(c[1]), c[0].noise_sd(c[1], widths))
    )
    seen = _judge(meshed, first)
    expected = differences.noise_sd(stencil, widths)
    # Widths below `_WHITE` cannot be told apart.
    miss = np.maximum(seen.widths, _WHITE) / np.maximum(widths, _WHITE) - 1
    if seen.trust == 1 and expected and first.count(stencil) > 2000 and abs(miss).max() > 0.15:
        found = " × ".join(f"{w:.1f}" for w in FWHM_PER_SD * seen.widths * meshed.grid.voxel_size)
        warn(
            f"The noise looks filtered by {found} mm FWHM (right-left, front-back, head-foot), "
            "which is not the width given. Check --noise-fwhm, or leave it out."
        )
        # A wrong width would otherwise misjudge the level many times over.
        if widths.any():
            unit *= seen.differences.noise_sd(_stencil(seen.differences, 2), seen.widths) / expected
    return NoiseModel(meshed.mask, widths, "given", 1, differences, stencil, unit)


def noise_of_replicate(meshed: MeshedMask, values: Floats, replicate: Floats) -> NoiseModel:
    """The noise in `values`, from their difference to a second measurement that is as noisy."""
    volume, unit = _standardised(meshed, (values - replicate) / np.sqrt(2))
    differences = Differences(volume, meshed.regions)
    # A first difference is enough: it removes what an unequal scale leaves of the signal.
    stencil = _stencil(differences, 1)
    widths = _unless_white(differences.widths(stencil, 0), differences.count(stencil))
    return NoiseModel(meshed.mask, widths, "replicate", 1, differences, stencil, unit)


def noise_of_image(meshed: MeshedMask, values: Floats) -> NoiseModel:
    """The noise in `values`, from them alone."""
    volume, unit = _standardised(meshed, values)
    seen = _judge(meshed, Differences(volume, meshed.regions))
    stencil = _stencil(seen.differences, 2)
    return NoiseModel(
        meshed.mask, seen.widths, "estimated", seen.trust, seen.differences, stencil, unit
    )


@dataclass(frozen=True)
class _Verdict:
    widths: Floats
    trust: float
    differences: Differences


def _judge(meshed: MeshedMask, first: Differences) -> _Verdict:
    """White if the finest differences say so. Otherwise filtered, at the first lag that fits."""
    stencil = _stencil(first, 2)
    if first.count(stencil) < _FEWEST_PLACES:
        return _Verdict(np.zeros(3), 1, first)
    widths = _unless_white(first.widths(stencil, 1), first.count(stencil))
    if not widths.any():
        return _Verdict(widths, 1, first)
    verdict = _Verdict(widths, _trust(first, widths), first)
    if verdict.trust < 1 and widths.max() < 1.1 * _WHITE:
        return _Verdict(np.zeros(3), 1, first)
    # Rounding and resampling leave a floor that hides a wide filter from short differences.
    widest_lag = int(first.widths(_stencil(first, 1), 0).min() / 0.7)
    for lag in range(2, min(widest_lag, 3) + 1):
        differences = Differences(first.of((0, 0, 0)), meshed.regions, lag)
        if verdict.trust < 1 and differences.count(stencil) >= _FEWEST_PLACES:
            widths = differences.widths(stencil, 1)
            if _trust(differences, widths) == 1:
                verdict = _Verdict(widths, 1, differences)
    filtered = verdict.widths > 0
    if np.mean((FWHM_PER_SD * verdict.widths * meshed.grid.voxel_size)[filtered]) > _WIDEST_MM:
        return _Verdict(verdict.widths, 0, verdict.differences)
    return verdict


def _trust(differences: Differences, widths: Floats) -> float:
    """How much of what passes for filtered noise is noise: all, some, or nothing for certain."""
    first, second = _stencil(differences, 1), _stencil(differences, 2)
    third = tuple(3 if order else 0 for order in second)
    if differences.count(third) < _FEWEST_PLACES:
        return 0
    chance = 1 / np.sqrt(differences.count(third))
    # Noise is Gaussian, and detail is sparse.
    tails = _tail_ratio(differences.centred(second)) - 8 * chance
    # Noise gives one width at every order of difference. Signal looks wider to the low ones.
    low, high, filtered = differences.widths(second, 0), differences.widths(third, 2), widths > 0
    drift = np.mean(differences.widths(first, 0)[filtered] / widths[filtered]) - 3 * chance
    if np.median(widths) < _NARROW:
        if tails > 3.05 or abs((high - low)[filtered] / widths[filtered]).max() > 0.04 + 4 * chance:
            return 0
        # Under a slight filter, GCV smooths more than a doubtful share of the variance would.
        return 1 if drift < 1.07 else _DOUBTFUL * (widths.max() > 0.5)
    if tails > 3.5:
        return 0
    excess = differences.noise_sd(second, low) / differences.noise_sd(third, high) - 25 * chance
    # Long lags see more of the signal, so they must pass a stricter test.
    if excess < 1.15 and drift < (1.15 if differences.lag == 1 else 1.07):
        return 1
    return float(_DOUBTFUL / max(1, excess / 1.5) ** 2)


def _tail_ratio(differences: Floats) -> float:
    """The sizes' 95th percentile over their median, given their local level: 2.9 for noise."""
    sizes = np.where(differences == 0, np.nan, np.abs(differences))
    known = ~np.isnan(sizes)
    if not known.any():
        return np.inf
    median, high = np.quantile(sizes[known] / local_mean(sizes, 4, 0)[known], [0.5, 0.95])
    return float(high / median)


def _unless_white(widths: Floats, count: int) -> Floats:
    """0 on each axis whose correlation between neighbours is slight, or could be chance."""
    correlation = 2 * np.exp(-0.5 / np.maximum(widths, 0.01) ** 2)
    return np.where((widths > _WHITE) & (correlation > 12 / np.sqrt(max(count, 1))), widths, 0)


def _stencil(differences: Differences, order: int) -> Stencil:
    """`order` along as many axes as the mask is thick enough for."""
    for axes in (3, 2, 1):
        for each in range(order, 0, -1):
            options = [
                tuple(each * used for used in choice)
                for choice in np.ndindex(2, 2, 2)
                if sum(choice) == axes
            ]
            best = max(options, key=differences.count)
            if differences.count(best) > 0.03 * differences.count((0, 0, 0)):
                return best
    return (1, 0, 0)


def _standardised(meshed: MeshedMask, values: Floats) -> tuple[Floats, float]:
    """A float32 volume of SD 1, which neither an offset nor a scale can spoil, and its unit."""
    known = values[~np.isnan(values)]
    centre, unit = (known.mean(), known.std() or 1.0) if len(known) else (0.0, 1.0)
    return meshed.volume((values - centre) / unit, np.nan), float(unit)
