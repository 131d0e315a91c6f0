"""No smoothing: the input comes back, with its gaps filled."""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import Lattice
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import ROUGH_TOLERANCE, smooth
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.cells import linear_lattice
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
)

# The FWHM, in voxels, of the spline that fills the gaps.
_FILLING_FWHM = 2.0


class Unsmoothed(Amount, Smoother):
    """A light fit fills the gaps, and the remainder holds what that misses of the other voxels."""

    @property
    def fixed_penalty(self) -> float:
        """None at all."""
        return 0.0

    def lattice(self, voxels: Voxels, assessment: Assessment | None) -> Lattice:
        """Return the cells of no penalty."""
        return linear_lattice(voxels, 0.0)

    def settled(self, backend: Backend, frames: Frames, assess: Assess) -> Settled:
        """Nothing is left to decide."""
        return Settled(self, backend)

    def solve(self, problem: Problem, backend: Backend) -> Solution:
        """Fill one image's gaps."""
        progress("Fitting")
        system = backend.unsteered(problem.data.observed)
        known = ~np.isnan(problem.values)
        edge = backend.meshed.voxel_edge
        penalty = nominal_penalty(_FILLING_FWHM * edge, edge)

        def filled(draws: Floats) -> Floats:
            if known.all():
                return draws
            return np.where(known[:, None], draws, smooth(system, draws, penalty, ROUGH_TOLERANCE))

        coefficients = system.coefficients(problem.data.values[:, None], penalty).astype(np.float32)
        spline = system.fitted(coefficients)[:, 0]
        fitted = np.where(known, problem.values, spline).astype(np.float32)
        entries = amount_entries(0.0, float(known.sum()), 0.0)
        remainder = (fitted - spline).astype(np.float32)
        return Solution(coefficients[:, 0], fitted, Response(filled), entries, penalty, remainder)
