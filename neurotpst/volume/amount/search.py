"""An image's own penalty, by solves under a criterion that suits its noise."""

from collections.abc import Callable
from functools import partial

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.estimate.choice import N_FOLDS, Criterion, PenaltyChoice, gcv_score
from neurotpst.meshers.meshed_mask import FINEST
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import ROUGH_TOLERANCE, TOLERANCE, System, smooth
from neurotpst.volume.amount.width import n_probes, white_probes
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.cells import linear_lattice
from neurotpst.volume.missing import Observations

# In voxel edges. It is only where the search starts.
_TYPICAL_PENALTY = 0.1
# Penalties are tried at whole powers of this ratio times a typical one.
_RATIO = 2.5
_POWERS = (-8, 20)


def searched_penalty(
    backend: Backend,
    method: str,
    data: Observations,
    assessment: Assessment,
    guess: PenaltyChoice | None,
    seed: int,
) -> PenaltyChoice:
    """Choose a linear fit's penalty by trial solves.

    Parameters
    ----------
    backend : the solver
    method : "gcv" or "block-cv"
    data, assessment : an image that is not flat, and its noise
    guess : where the search starts, if the spectrum suggests a penalty
    seed : of the probes and the folds

    Returns
    -------
    The penalty, with the criterion's curve.
    """
    meshed = backend.meshed
    values = np.where(np.isnan(assessment.despiked), data.values, assessment.despiked)
    rng = np.random.default_rng([seed, 0])
    noise = assessment.assumed_noise
    # GCV takes correlated noise for signal, and cannot be told a level. There Cp stands in for it.
    if method == "gcv" and (assessment.is_overruled or not noise.is_white):
        method = "cp"
    if method != "cp" and (search := backend.exact_search(data.observed)):
        return search(values[:, None], method, rng)

    system_for, voxels = backend.trials(data.observed)
    sample = values[voxels]
    scored = data.observed[voxels]
    count = n_probes(len(voxels))
    if method == "block-cv":
        owners = meshed.located.tetrahedra[voxels]
        folds = rng.integers(N_FOLDS, size=owners.max() + 1)[owners]
        criterion = partial(_block_cv, system_for, sample, folds, scored)
    else:
        # Under light smoothing the scores differ enough to be told apart roughly.
        is_light = guess and linear_lattice(meshed, guess.penalty) is FINEST
        tolerance = ROUGH_TOLERANCE if is_light else TOLERANCE
        fit = partial(smooth, system_for(scored), tolerance=tolerance)
        if method == "gcv":
            criterion = partial(
                _gcv, fit, np.c_[sample, white_probes(len(sample), count, rng)], scored
            )
        else:
            draws = [(noise.sd * noise.draw(rng))[voxels] for _ in range(count)]
            criterion = partial(_mallows, fit, np.column_stack([sample, *draws]), scored)
    typical = _TYPICAL_PENALTY * meshed.voxel_edge
    if meshed.cell_edge > 2.5 * meshed.voxel_edge:
        # On a coarse mesh, smaller penalties all give one fit, and the search would not move.
        typical *= (meshed.cell_edge / meshed.voxel_edge / backend.form.degree) ** 4 / 10
    resolution = 0.5 / np.count_nonzero(scored)
    rounding = float(np.finfo(np.float32).eps ** 2 * np.mean(values**2)) / 100
    return _minimise(criterion, method, guess.penalty if guess else typical, resolution, rounding)


def _gcv(fit: Callable[..., Floats], columns: Floats, scored: Bools, penalty: float) -> float:
    """Of the first of the `columns`. The others are white z, for which n − edf = E zᵀ(z − Sz)."""
    residuals = (columns - fit(columns, penalty))[scored]
    edf = len(residuals) * (1 - float(np.mean(columns[scored, 1:] * residuals[:, 1:])))
    return gcv_score(float(np.sum(residuals[:, 0] ** 2)), len(residuals), edf)


def _mallows(fit: Callable[..., Floats], columns: Floats, scored: Bools, penalty: float) -> float:
    """Cp, (SSE + 2 tr SΣ − tr Σ) / n, of the first of the `columns`. The others are noise."""
    residuals = (columns - fit(columns, penalty))[scored]
    noise = columns[scored, 1:]
    return float(np.mean(residuals[:, 0] ** 2) + np.mean(noise * (noise - 2 * residuals[:, 1:])))


def _block_cv(
    make: Callable[[Bools], System], values: Floats, folds: Ints, scored: Bools, penalty: float
) -> float:
    """The mean squared error at voxels that were held out, one of their `folds` at a time."""
    misses = np.zeros(len(values))
    for held_out in folds == np.arange(N_FOLDS)[:, None]:
        fitted = smooth(make(scored & ~held_out), values[:, None], penalty, TOLERANCE)[:, 0]
        misses[held_out] = (values - fitted)[held_out]
    return float(np.mean(misses[scored] ** 2))


def _minimise(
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
