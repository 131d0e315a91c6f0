"""Searching for a volume's penalty by solves, with the criterion that suits its noise."""

from functools import partial

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.noise.model import NoiseModel
from neurotpst.solve.protocol import smooth
from neurotpst.volume.amount import criteria
from neurotpst.volume.amount.width import n_probes, white_probes
from neurotpst.volume.smoother import Smoother

_TRIAL_TOLERANCE = 1e-2
# In voxel edges. It is only where the search starts.
_TYPICAL_PENALTY = 0.1


def search(
    smoother: Smoother,
    values: Floats,
    observed: Bools,
    noise: NoiseModel,
    method: str,
    rng: np.random.Generator,
    start: float | None = None,
) -> PenaltyChoice:
    """Choose by `method`. GCV takes correlated noise for signal, so there Cp stands in for it."""
    system_for, voxels, scored = smoother.trials(observed)
    system = system_for(observed[voxels])
    if method == "gcv" and not noise.is_white:
        method = "cp"
    if method != "cp" and (search := smoother.exact_search(observed)):
        return search(values[:, None], method, rng)

    trial = partial(smooth, system, tolerance=_TRIAL_TOLERANCE)
    if method == "gcv":
        probes = white_probes(len(voxels), n_probes(len(voxels)), rng)
        criterion = criteria.gcv(trial, values[voxels], probes, scored)
    elif method == "cp":
        draws = [(noise.sd * noise.draw(rng))[voxels] for _ in range(n_probes(len(voxels)))]
        criterion = criteria.mallows(trial, values[voxels], np.column_stack(draws), scored)
    else:
        owners = smoother.meshed.located.tetrahedra[voxels]
        folds = rng.integers(criteria.N_FOLDS, size=owners.max() + 1)[owners]

        def without(held_out: Bools) -> criteria.Smooth:
            kept = observed[voxels] & ~held_out
            return partial(smooth, system_for(kept), tolerance=_TRIAL_TOLERANCE)

        criterion = criteria.block_cv(without, values[voxels], folds, scored)

    domain = smoother.meshed
    typical = _TYPICAL_PENALTY * domain.voxel_edge
    if domain.cell_edge > 2.5 * domain.voxel_edge:
        # On a coarse mesh, smaller penalties all give one fit, and the search would not move.
        typical *= (domain.cell_edge / domain.voxel_edge / smoother.degree) ** 4 / 10
    resolution = 0.5 / np.count_nonzero(scored)
    rounding = float(np.finfo(np.float32).eps ** 2 * np.mean(values**2)) / 100
    return criteria.minimise(criterion, method, start or typical, resolution, rounding)
