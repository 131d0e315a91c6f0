"""One frame's way: its noise, the guide's share, the solve, the errors and the constraint."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.compiled import beside
from neurotpst.volume import ways
from neurotpst.volume.adaptive.adaptation import Adaptation, Steering
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.assessment import Assessment, Evidence, assess
from neurotpst.volume.errors import Errors
from neurotpst.volume.missing import observations
from neurotpst.volume.recipe import Recipe
from neurotpst.volume.smoother import Smoother
from neurotpst.volume.uncertainty import bootstrap
from neurotpst.volume.verdict import tell_of_noise
from neurotpst.volume.wild import Wild


class Task(NamedTuple):
    """(n,) `values`, NaN where missing. Their `number` in a series seeds their bootstrap.

    Their noise is found with the `evidence`, unless they are `assessed` already. An adaptive fit
    smooths `factor` times as heavily as the network says.
    """

    values: Floats
    evidence: Evidence
    number: int
    assessed: Assessment | None = None
    factor: float = 1.0
    steering: Steering | None = None
    keeps_steering: bool = False


@dataclass(frozen=True, eq=False)
class VolumeFit:
    """float32 `coefficients`, `fitted` values and `noise_sd`, and the sidecar's entries.

    `term` is what makes `fitted` of the spline's values: a guide's share, a magnitude's floor, wild
    voxels, or the rest of an input that was kept. `widths` says in mm how heavily an adaptive fit
    smoothed each voxel.
    """

    coefficients: Floats
    fitted: Floats
    errors: Errors | None
    record: dict[str, Any]
    noise_sd: Floats
    term: Floats | None = None
    widths: Floats | None = None
    steering: Steering | None = None


@dataclass(frozen=True, eq=False)
class VolumeFitter:
    """Fits any number of frames on one meshed mask."""

    smoother: Smoother
    recipe: Recipe

    @property
    def meshed(self) -> MeshedMask:
        """The mask, laid in its mesh."""
        return self.smoother.meshed

    def fit(self, task: Task) -> VolumeFit:
        """The fit of one frame, or of one component of a series."""
        values, evidence, frame, assessed, factor, steering, keeps_steering = task
        smoother, recipe, data = self.smoother, self.recipe, observations(self.meshed, values)
        if steering:
            adaptation = Adaptation(smoother, data.observed, steering.noise)
            adapted = adaptation.fit(data.values, steering.tensors, steering.is_final)
            fitted = adapted.system.fitted(adapted.coefficients[:, None])[:, 0]
            return VolumeFit(
                adapted.coefficients.astype(np.float32),
                fitted.astype(np.float32),
                None,
                {},
                steering.noise.sd,
            )
        if assessed is None:
            # Setting up leaves a core idle for much of the time.
            _, assessed = beside(
                partial(smoother.system, data.observed),
                partial(assess, self.meshed, values, evidence, recipe.noise_fwhm, recipe.strength),
            )
        wild = Wild.between(values, assessed.calm)
        # A component of a series has had those of its frames taken out.
        is_apart = recipe.adaptive and not evidence.model and len(wild.places) > 0
        if not (evidence.model or recipe.keeps_input):
            wild.warn(self.meshed, is_linear=not recipe.adaptive)
        if is_apart:
            values, data = assessed.calm, observations(self.meshed, assessed.calm)
        guided = recipe.guide.term(values) if recipe.guide else None
        if recipe.keeps_input:
            solved = ways.kept(smoother, values, data, assessed)
        elif recipe.adaptive and np.ptp(data.values[data.observed]):
            solved = ways.steered(smoother, recipe, (data, assessed, guided), factor)
        else:
            solved = ways.linear(smoother, recipe, (data, assessed, guided))

        tell_of_noise(assessed, recipe, solved.record["edf"])
        errors = bootstrap(solved, values, guided, recipe, frame) if recipe.n_bootstrap else None
        record = solved.record | {
            "noise_model": solved.noise.describe(self.meshed.grid.voxel_size),
            "missing_voxels": int(np.isnan(values).sum()),
            **({"guide": guided.describe()} if guided else {}),
        }
        fitted = solved.fitted + guided.values if guided else solved.fitted
        fit = VolumeFit(
            solved.coefficients.astype(np.float32),
            fitted.astype(np.float32),
            errors,
            record,
            solved.noise.sd.astype(np.float32),
            guided.values if guided else solved.term,
            solved.adapted.widths if solved.adapted else None,
            solved.adapted.steering if solved.adapted and keeps_steering else None,
        )
        fit = wild.restored_to(fit, recipe.atlas) if is_apart else fit
        return self._constrained(fit, data.observed, solved.uniform_penalty)

    def constrained_mixture(self, fit: VolumeFit) -> VolumeFit:
        """A frame of a joint fit under the recipe's constraint, as if one filter had made it."""
        penalty, edge = self.recipe.penalty, self.meshed.voxel_edge
        if isinstance(penalty, str):
            penalty = nominal_penalty(fit.record["equivalent_fwhm_mm"] or edge, edge)
        return self._constrained(fit, np.ones(len(fit.fitted), bool), penalty)

    def _constrained(self, fit: VolumeFit, observed: Bools, penalty: float) -> VolumeFit:
        if not self.recipe.non_negative:
            return fit
        # Imported late: few runs need it.
        from neurotpst.volume.non_negative import Constraint

        smoother = self.smoother
        free = smoother.in_bernstein_form(fit.coefficients[:, None])[:, 0]
        weights = smoother.weights(observed)
        constraint = Constraint(self.meshed, smoother.degree, weights, smoother.tensors, penalty)
        coefficients, fitted, term = constraint.applied(free, fit.fitted, fit.term)
        return replace(fit, coefficients=coefficients, fitted=fitted, term=term)
