"""A frame's own penalty: from its spectrum, or by solves under a criterion that suits its noise."""

from functools import partial

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.choice import N_FOLDS, PenaltyChoice
from neurotpst.noise.model import NoiseModel
from neurotpst.solve.protocol import TOLERANCE, smooth
from neurotpst.volume.amount import criteria
from neurotpst.volume.amount.width import n_probes, white_probes
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.missing import Observations
from neurotpst.volume.recipe import Recipe
from neurotpst.volume.smoother import Smoother

# In voxel edges. It is only where the search starts.
_TYPICAL_PENALTY = 0.1


def chosen_penalty(
    smoother: Smoother,
    recipe: Recipe,
    data: Observations,
    assessed: Assessment,
    instead: str | None = None,
) -> PenaltyChoice | None:
    """That of a linear fit, by the recipe's criterion or by one `instead` of it."""
    method, meshed = instead or recipe.penalty, smoother.meshed
    if not isinstance(method, str) or not np.ptp(data.values[data.observed]):
        return None
    is_usual = meshed.lattice and smoother.degree == 2 and assessed.is_roomy
    guess = assessed.choice if is_usual or recipe.adaptive else None
    # An adaptive fit only reports this choice. A coarse lattice was made for it.
    if guess and method == "gcv" and (recipe.adaptive or meshed.is_coarse):
        return guess
    calm = np.where(np.isnan(assessed.calm), data.values, assessed.calm)
    rng, start = np.random.default_rng([recipe.seed, 0]), guess.penalty if guess else None
    return _search(smoother, calm, data.observed, assessed.noise, method, rng, start)


def _search(
    smoother: Smoother,
    values: Floats,
    observed: Bools,
    noise: NoiseModel,
    method: str,
    rng: np.random.Generator,
    start: float | None,
) -> PenaltyChoice:
    """Choose by `method`. GCV takes correlated noise for signal, so there Cp stands in for it."""
    system_for, voxels, scored = smoother.trials(observed)
    system = system_for(observed[voxels])
    if method == "gcv" and not noise.is_white:
        method = "cp"
    if method != "cp" and (search := smoother.exact_search(observed)):
        return search(values[:, None], method, rng)

    trial = partial(smooth, system, tolerance=TOLERANCE)
    if method == "gcv":
        probes = white_probes(len(voxels), n_probes(len(voxels)), rng)
        criterion = criteria.gcv(trial, values[voxels], probes, scored)
    elif method == "cp":
        draws = [(noise.sd * noise.draw(rng))[voxels] for _ in range(n_probes(len(voxels)))]
        criterion = criteria.mallows(trial, values[voxels], np.column_stack(draws), scored)
    else:
        owners = smoother.meshed.located.tetrahedra[voxels]
        folds = rng.integers(N_FOLDS, size=owners.max() + 1)[owners]

        def without(held_out: Bools) -> criteria.Smooth:
            kept = observed[voxels] & ~held_out
            return partial(smooth, system_for(kept), tolerance=TOLERANCE)

        criterion = criteria.block_cv(without, values[voxels], folds, scored)

    domain = smoother.meshed
    typical = _TYPICAL_PENALTY * domain.voxel_edge
    if domain.cell_edge > 2.5 * domain.voxel_edge:
        # On a coarse mesh, smaller penalties all give one fit, and the search would not move.
        typical *= (domain.cell_edge / domain.voxel_edge / smoother.degree) ** 4 / 10
    resolution = 0.5 / np.count_nonzero(scored)
    rounding = float(np.finfo(np.float32).eps ** 2 * np.mean(values**2)) / 100
    return criteria.minimise(criterion, method, start or typical, resolution, rounding)
