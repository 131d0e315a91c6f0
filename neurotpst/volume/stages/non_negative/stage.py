"""The stage that constrains each frame's fit. A series' components may have either sign."""

from dataclasses import replace
from functools import partial

import numpy as np

from neurotpst.runtime.compiled import streamed
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.fits import Fits, FrameFit, Objective
from neurotpst.volume.frames import Frames
from neurotpst.volume.stages.interface import Stage
from neurotpst.volume.stages.non_negative.constraint import Constraint


class NonNegative(Stage):
    """It moves the spline itself, and leaves the errors as the free fit has them."""

    def correct(self, fits: Fits, frames: Frames) -> Fits:
        """Return the constrained fits, in Bernstein form."""
        stream = streamed(partial(_constrained, fits, fit) for fit in fits.stream)
        return replace(fits, stream=stream, in_bernstein_form=True)


def _constrained(fits: Fits, fit: FrameFit) -> FrameFit:
    backend = fits.backend
    observed, penalty = fit.objective or _as_one_filter(fits, fit)
    weights = backend.weights(observed)
    constraint = Constraint(backend.meshed, backend.form.degree, weights, backend.tensors, penalty)
    free = backend.in_bernstein_form(backend.meshed, fit.coefficients[:, None])[:, 0]
    coefficients, fitted, remainder = constraint.applied(free, fit.fitted, fit.remainder)
    return replace(fit, coefficients=coefficients, fitted=fitted, remainder=remainder)


def _as_one_filter(fits: Fits, fit: FrameFit) -> Objective:
    """That of the one filter which would smooth as much as a sum of fits does."""
    penalty = fits.penalty
    if penalty is None:
        edge = fits.backend.meshed.voxel_edge
        penalty = nominal_penalty(fit.record["equivalent_fwhm_mm"] or edge, edge)
    return Objective(np.ones(len(fit.fitted), bool), penalty)
