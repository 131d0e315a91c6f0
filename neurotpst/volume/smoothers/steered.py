"""The default fit, whose penalty the network steers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import Lattice
from neurotpst.runtime.messages import note
from neurotpst.volume.amount.search import searched_penalty
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.cells import BY_DIFFERENCES, adaptive_lattice
from neurotpst.volume.errors.response import Response
from neurotpst.volume.frames import Frames
from neurotpst.volume.smoothers.interface import (
    Amount,
    Assess,
    Problem,
    Settled,
    Smoother,
    Solution,
    amount_entries,
    measured_amount,
)
from neurotpst.volume.smoothers.linear import ChosenPenalty
from neurotpst.volume.steering.adaptation import Adaptation, Adapted
from neurotpst.volume.steering.repair import nearness_to

# How far a criterion may move the network's amount. The solver is slow beyond.
_FACTOR_RANGE = (1e-4, 10)


@dataclass(frozen=True)
class Steered(Amount, Smoother):
    """A `criterion` other than "gcv" moves the network's amount as far as a linear fit's."""

    criterion: str
    seed: int

    adapts = True

    def lattice(self, voxels: Voxels, assessment: Assessment | None) -> Lattice:
        """Return the finest cells, unless a single volume is plainly smooth enough for larger."""
        if self.criterion != "gcv" or not (assessment and assessment.is_like_a_filter):
            return BY_DIFFERENCES
        assert assessment.choice
        penalty = assessment.choice.penalty
        return adaptive_lattice(voxels, penalty, assessment.noise, assessment.despiked)

    def settled(self, backend: Backend, frames: Frames, assess: Assess) -> Settled:
        """Each image is steered by itself."""
        return Settled(self, backend)

    def solve(self, problem: Problem, backend: Backend) -> Solution:
        """Smooth one image, and keep of the input whatever it would not be safe to remove."""
        if problem.data.is_flat:
            return ChosenPenalty(self.criterion, self.seed).solve(problem, backend)
        values, observed = problem.data
        noise = problem.assessment.assumed_noise
        choice, moved = self._choice(problem, backend)
        # The network sees how little a term has left, so it gets no credit for the term as well.
        factor = problem.factor * moved / problem.penalty_factor
        strength = problem.assessment.strength
        adapted = Adaptation(backend, observed, noise, factor, problem.visible, strength).fit(
            values
        )

        removed = (values - adapted.fitted) * observed
        safe_share = noise.safe_share(removed)
        entries = _entries(adapted, removed, safe_share, choice)
        solution = Solution(
            adapted.coefficients,
            adapted.fitted,
            Response(
                adapted.of_noise,
                backend.n_draws_at_once,
                adapted.roughly if backend.is_voxelwise else None,
                (adapted.steered_anew,),
                backend.meshed.strides,
            ),
            entries,
            entries["penalty"],
            pictures={"widths": adapted.widths},
            steering=adapted.steering,
        )
        kept = np.full(len(values), 1 - safe_share, np.float32)
        if adapted.lost:
            note(
                "The fit lost some structure that it could not repair, so the input was kept there."
            )
            kept = np.maximum(kept, nearness_to(adapted.lost, backend))
        return _keeping(solution, removed, kept * observed) if kept.any() else solution

    def _choice(self, problem: Problem, backend: Backend) -> tuple[PenaltyChoice | None, float]:
        """A linear fit's penalty, for the record, and how far the criterion moves the amount."""
        guess = problem.assessment.choice
        if self.criterion == "gcv":
            return guess, 1.0

        def searched(criterion: str) -> PenaltyChoice:
            data = problem.data
            return searched_penalty(backend, criterion, data, problem.assessment, guess, self.seed)

        choice = searched(self.criterion)
        usual = guess or searched("gcv")
        return choice, float(np.clip(choice.penalty / usual.penalty, *_FACTOR_RANGE))


def _entries(
    adapted: Adapted, removed: Floats, safe_share: float, choice: PenaltyChoice | None
) -> dict[str, Any]:
    """Those of a fit that takes the `safe_share` of the (n,) values that it has `removed`."""
    whole = adapted.adaptation
    meshed = whole.backend.meshed
    sample = adapted.on_a_sample()
    backend = sample.adaptation.backend
    probes = backend.width_probe.probes
    probed = safe_share * sample.of_noise(probes) + (1 - safe_share) * probes
    edf, fwhm = measured_amount(backend, sample.adaptation.observed, whole.penalty, probed)
    edf *= meshed.count / backend.meshed.count
    if choice is None:
        # With no spectrum to choose by, the record has the fit's own width and Mallows' Cp.
        misses = removed[whole.observed]
        score = np.mean(misses**2) + rms(whole.noise.sd) ** 2 * (2 * edf / len(misses) - 1)
        penalty = nominal_penalty(fwhm or meshed.voxel_edge, meshed.voxel_edge)
        choice = PenaltyChoice(penalty, "cp", np.array([penalty]), np.array([score]))
    return amount_entries(choice, edf, fwhm)


def _keeping(solution: Solution, removed: Floats, shares: Floats) -> Solution:
    """The fit, with these (n,) `shares` of what it `removed` put back."""
    remainder = (shares * removed).astype(np.float32)
    return solution._replace(
        fitted=solution.fitted + remainder,
        response=solution.response.keeping(shares),
        remainder=remainder,
    )
