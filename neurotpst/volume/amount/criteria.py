"""Choosing an image's penalty when each trial is a solve, and traces come from random probes."""

from collections.abc import Callable

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.estimate.choice import N_FOLDS, Criterion, PenaltyChoice, gcv_score
from neurotpst.runtime.messages import progress

Smooth = Callable[[Floats, float], Floats]

# Penalties are tried at whole powers of this ratio times a typical one.
_RATIO = 2.5
_POWERS = (-8, 20)


def gcv(smooth: Smooth, values: Floats, probes: Floats, scored: Bools) -> Criterion:
    """GCV over the `scored` voxels, with n − edf = E zᵀ(z − Sz) for white z."""
    columns = np.column_stack([values, probes])

    def score(penalty: float) -> float:
        residuals = (columns - smooth(columns, penalty))[scored]
        edf = len(residuals) * (1 - float(np.mean(probes[scored] * residuals[:, 1:])))
        return gcv_score(float(np.sum(residuals[:, 0] ** 2)), len(residuals), edf)

    return score


def mallows(smooth: Smooth, values: Floats, noise: Floats, scored: Bools) -> Criterion:
    """Mallows' Cp, (SSE + 2 tr SΣ − tr Σ) / n, with traces from (n, k) draws of the `noise`."""
    columns = np.column_stack([values, noise])
    variance = np.mean(noise[scored] ** 2)

    def score(penalty: float) -> float:
        residuals = (columns - smooth(columns, penalty))[scored]
        removed = np.mean(noise[scored] * residuals[:, 1:])
        return float(np.mean(residuals[:, 0] ** 2) + variance - 2 * removed)

    return score


def block_cv(
    smooth_without: Callable[[Bools], Smooth], values: Floats, folds: Ints, scored: Bools
) -> Criterion:
    """The mean squared error at voxels that were held out, one of their `folds` at a time."""

    def score(penalty: float) -> float:
        misses = np.zeros(len(values))
        for fold in range(N_FOLDS):
            held_out = folds == fold
            fitted = smooth_without(held_out)(values[:, None], penalty)[:, 0]
            misses[held_out] = (values - fitted)[held_out]
        return float(np.mean(misses[scored] ** 2))

    return score


def minimise(
    criterion: Criterion, name: str, typical: float, resolution: float, rounding: float
) -> PenaltyChoice:
    """Walk downhill from the `typical` penalty, and fit a parabola to the lowest three scores.

    A step must gain the share `resolution` of the score, and more than `rounding`.
    """
    scores: dict[int, float] = {}

    def at(power: int) -> float:
        if power not in scores:
            progress("Choosing the penalty")
            scores[power] = criterion(typical * _RATIO**power)
        return scores[power]

    def gains(power: int, over: int) -> bool:
        inside = _POWERS[0] <= power <= _POWERS[1]
        return inside and at(power) + resolution * abs(at(power)) + rounding < at(over)

    best = 0
    direction = -1 if gains(-1, 0) else 1
    # Strides double far from the start.
    while gains(ahead := best + direction * (1 if abs(best) < 4 else 2), best):
        best = ahead
    best = next((power for power in (best - 1, best + 1) if gains(power, best)), best)
    power = float(best)
    if best - 1 in scores and best + 1 in scores:
        below, middle, above = (scores[best + offset] for offset in (-1, 0, 1))
        if np.isfinite(below + above) and below + above > 2 * middle + rounding:
            power += np.clip((below - above) / (2 * (below + above - 2 * middle)), -1, 1)
    tried = np.array([power for power in sorted(scores) if np.isfinite(scores[power])])
    curve = np.array([scores[power] for power in tried])
    return PenaltyChoice(float(typical * _RATIO**power), name, typical * _RATIO**tried, curve)
