"""Linear fits, with one penalty everywhere: a given number, or a criterion's choice."""

from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import FINEST, Lattice
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import ROUGH_TOLERANCE, smooth
from neurotpst.volume.amount.search import searched_penalty
from neurotpst.volume.amount.width import nominal_fwhm
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.cells import linear_lattice
from neurotpst.volume.check import structures_in, warn_if_blurred
from neurotpst.volume.errors.response import Response
from neurotpst.volume.frames import Frames
from neurotpst.volume.missing import Observations, observations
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

_FRAMES_FOR_SHARED_PENALTY = 12


@dataclass(frozen=True)
class GivenPenalty(Amount, Smoother):
    """The same `penalty` for every image."""

    penalty: float

    @property
    def fixed_penalty(self) -> float:
        """That one."""
        return self.penalty

    def lattice(self, voxels: Voxels, assessment: Assessment | None) -> Lattice:
        """Return the cells that the penalty names."""
        return linear_lattice(voxels, self.penalty)

    def settled(self, backend: Backend, frames: Frames, assess: Assess) -> Settled:
        """Nothing is left to decide."""
        return Settled(self, backend)

    def solve(self, problem: Problem, backend: Backend) -> Solution:
        """Smooth one image."""
        return _solve(problem, backend, self.penalty, self.penalty)


@dataclass(frozen=True)
class ChosenPenalty(Amount, Smoother):
    """The penalty that a `criterion` chooses, for each image or else one that `is_shared`."""

    criterion: str
    seed: int
    is_shared: bool = False

    def lattice(self, voxels: Voxels, assessment: Assessment | None) -> Lattice:
        """Return the cells of the penalty that the spectrum suggests, or else the finest."""
        if self.criterion == "gcv" and assessment and (guess := assessment.linear_choice):
            return linear_lattice(voxels, guess.penalty)
        return FINEST

    def settled(self, backend: Backend, frames: Frames, assess: Assess) -> Settled:
        """A shared penalty is the median of what frames spread over the series would choose."""
        if not (self.is_shared and frames.is_series):
            return Settled(self, backend)
        varying = (frame for frame in frames.read() if _varies(frame[0]))
        step = -(-frames.length // _FRAMES_FOR_SHARED_PENALTY)
        logs = []
        for values, evidence in islice(varying, 0, None, step):
            assessment = assess(values, evidence)
            if choice := self._choice(observations(backend.meshed, values), assessment, backend):
                logs.append(np.log(choice.penalty))
        return Settled(GivenPenalty(float(np.exp(np.median(logs)))) if logs else self, backend)

    def solve(self, problem: Problem, backend: Backend) -> Solution:
        """Smooth one image, and warn if that blurs something plain."""
        meshed = backend.meshed
        choice = self._choice(problem.data, problem.assessment, backend)
        if choice is None:
            # A constant image has no choice, and every penalty gives it back.
            solution = _solve(problem, backend, meshed.voxel_edge, meshed.voxel_edge)
            return solution._replace(entries=amount_entries(None, None, None))
        penalty = choice.penalty * problem.penalty_factor
        solution = _solve(problem, backend, penalty, choice)
        # A mesh of the user's own is as coarse as they meant it to be.
        if meshed.lattice:
            noise = problem.assessment.assumed_noise
            residual = (problem.data.values - solution.fitted) * problem.data.observed
            fwhm = nominal_fwhm(penalty, meshed.voxel_edge)
            # The cells follow the penalty alone, so what was lost may be far smaller than they are.
            strides = np.minimum(meshed.strides, noise.strides)
            warn_if_blurred(structures_in(meshed, residual, noise, fwhm, strides), meshed, noise.sd)
        return solution

    def _choice(
        self, data: Observations, assessment: Assessment, backend: Backend
    ) -> PenaltyChoice | None:
        if data.is_flat:
            return None
        guess = assessment.linear_choice if backend.form.is_default else None
        # Solves add nothing if the noise is clear, and a coarse lattice was made for this choice.
        is_final = backend.meshed.is_coarse or assessment.noise.trusted
        if guess and self.criterion == "gcv" and is_final:
            return guess
        return searched_penalty(backend, self.criterion, data, assessment, guess, self.seed)


def _solve(
    problem: Problem, backend: Backend, penalty: float, recorded: PenaltyChoice | float
) -> Solution:
    progress("Fitting")
    values, observed = problem.data
    system = backend.unsteered(observed)
    columns = np.column_stack([values, backend.width_probe.probes])
    coefficients = system.coefficients(columns, penalty)
    fitted = system.fitted(coefficients)
    entries = amount_entries(recorded, *measured_amount(backend, observed, penalty, fitted[:, 1:]))
    response = Response(partial(smooth, system, penalty=penalty, tolerance=ROUGH_TOLERANCE))
    return Solution(coefficients[:, 0], fitted[:, 0], response, entries, penalty)


def _varies(values: Floats) -> bool:
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))
