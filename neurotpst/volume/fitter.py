"""Denoising one volume: the noise, the penalty, the adaptation, the fit and its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.messages import note, progress
from neurotpst.solve.protocol import System, smooth
from neurotpst.volume.adaptive.adaptation import ROUGH_TOLERANCE, Adaptation, Adapted
from neurotpst.volume.adaptive.residual import (
    Structure,
    structures_in,
    warn_of,
)
from neurotpst.volume.amount.search import search
from neurotpst.volume.amount.width import Yardstick, nominal_fwhm, nominal_penalty
from neurotpst.volume.assessment import Assessment, assess
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.cells import on_its_lattice
from neurotpst.volume.guide.model import Guide, Term
from neurotpst.volume.guide.uncertainty import cost_of_guiding
from neurotpst.volume.missing import Observations, observations
from neurotpst.volume.smoother import Smoother
from neurotpst.volume.uncertainty import standard_error

# The share of the voxels, as degrees of freedom, at which a fit changes next to nothing.
_UNCHANGED = 0.75
# The FWHM, in voxels, of the spline that fills the gaps of an input that is not to be smoothed.
_FILLING = 2.0
# How far a criterion may move the network's amount. The solver is slow beyond.
_FACTORS = (1e-4, 10)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to fit each frame. `penalty` is a number or a criterion; `noise_fwhm` is (3,), in mm.

    With `keeps_input`, nothing is smoothed, and missing voxels are only filled in.
    """

    penalty: float | str
    adaptive: bool
    guide: Guide | None
    noise_fwhm: Floats | None
    n_bootstrap: int
    seed: int
    atlas: Atlas | None = None
    non_negative: bool = False
    keeps_input: bool = False


@dataclass(frozen=True, eq=False)
class VolumeFit:
    """float32 `coefficients`, `fitted` values, `se` and `noise_sd`, and the sidecar's entries.

    `term` is what makes `fitted` of the spline's values: a guide's share, a magnitude's floor, or
    the rest of an input that was kept. `regional_se` is that of the means in an atlas's regions.
    `widths` says in mm how heavily an adaptive fit smoothed each voxel.
    """

    coefficients: Floats
    fitted: Floats
    se: Floats | None
    record: dict[str, Any]
    noise_sd: Floats
    term: Floats | None = None
    regional_se: Floats | None = None
    widths: Floats | None = None


class _Solved(NamedTuple):
    """The `system` that gave the `coefficients`, and the probes' fit, at this `amount`."""

    system: System
    amount: float
    coefficients: Floats
    probed: Floats
    noise: NoiseModel
    choice: PenaltyChoice | None
    adapted: Adapted | None = None


class VolumeFitter:
    """Fits any number of frames on one meshed mask. Values are (n,), and NaN where missing."""

    def __init__(self, smoother: Smoother, recipe: Recipe) -> None:
        self.smoother, self.meshed, self.recipe = smoother, smoother.meshed, recipe

    def fit(
        self,
        values: Floats,
        replicate: Floats | None,
        frame: int = 0,
        noise: NoiseModel | None = None,
    ) -> VolumeFit:
        """The fit. `frame` gives each frame of a series its own bootstrap draws.

        Without a `noise`, it is measured.
        """
        data = observations(self.meshed, values)
        # Setting up leaves a core idle for much of the time.
        _, assessed = beside(
            partial(self.smoother.system, data.observed),
            partial(assess, self.meshed, values, replicate, self.recipe.noise_fwhm, noise),
        )
        return self.fit_assessed(values, assessed, frame, data)

    def fit_assessed(
        self, values: Floats, assessed: Assessment, frame: int = 0, data: Observations | None = None
    ) -> VolumeFit:
        """The same, for `values` whose noise is known already."""
        data, recipe = data or observations(self.meshed, values), self.recipe
        if recipe.keeps_input:
            return self._kept(values, data, assessed.corrected().noise, frame)
        term = recipe.guide.term(values) if recipe.guide else None
        rest = data.values - term.values if term else data.values
        if recipe.adaptive and np.ptp(data.values[data.observed]):
            solved = self._adaptive(rest, data, assessed)
        else:
            solved = self._linear(rest, data, assessed, term)
        system, amount, noise = solved.system, solved.amount, solved.noise
        fitted = system.fitted(solved.coefficients[:, None])[:, 0]
        record = self._amount_of(solved, data.observed) | self._on_the_data(values, noise)

        adapted, linear = solved.adapted, partial(smooth, system, penalty=amount)
        of_noise = adapted.of_noise if adapted else partial(linear, tolerance=ROUGH_TOLERANCE)
        se, regional = self._errors(of_noise, adapted, fitted, noise, frame)
        vectors = solved.coefficients.astype(np.float32), fitted.astype(np.float32)
        widths = adapted.widths if adapted else None
        fit = VolumeFit(
            *vectors, se, record, noise.sd.astype(np.float32), regional_se=regional, widths=widths
        )
        fit = self._with_term(fit, term, system, amount, noise) if term else fit
        uniform = solved.choice.penalty if adapted and solved.choice else amount
        return self._constrained(fit, data.observed, self.smoother.tensors, uniform)

    def _adaptive(self, rest: Floats, data: Observations, assessed: Assessment) -> _Solved:
        choice, factor = None, 1.0
        if self.recipe.penalty != "gcv":
            # Another criterion moves the network's amount as far as it moves a linear fit's.
            choice, usual = (self._choose(data, assessed, way) for way in (None, "gcv"))
            if choice and usual:
                factor = float(np.clip(choice.penalty / usual.penalty, *_FACTORS))
        adaptation = Adaptation(self.smoother, data.observed, assessed.noise, factor)
        adapted = adaptation.fit(rest)
        assessed = assessed.corrected(adapted.noise_ratios)
        warn_of(adapted.left, self.meshed, assessed.noise.sd, is_linear=False)
        probed = adapted.of_noise(self._yardstick.probes)
        choice = choice or self._choose(data, assessed)
        outcome = adapted.coefficients, probed, assessed.noise, choice
        return _Solved(adapted.system, adaptation.penalty, *outcome, adapted)

    def _linear(
        self, rest: Floats, data: Observations, assessed: Assessment, term: Term | None
    ) -> _Solved:
        assessed, smoother, penalty = assessed.corrected(), self.smoother, self.recipe.penalty
        # Every penalty gives a constant image back.
        amount = penalty if isinstance(penalty, float) else self.meshed.voxel_edge
        if choice := self._choose(data, assessed):
            amount = choice.penalty * (term.penalty_factor if term else 1)
        progress("Fitting")
        system = smoother.system(data.observed)
        if smoother.has_deep_holes(data.observed):
            system = system.steered(smoother.tensors, careful=True)
        coefficients = system.coefficients(np.column_stack([rest, self._yardstick.probes]), amount)
        fitted, noise = system.fitted(coefficients), assessed.noise
        if choice:
            left = self._left_by_linear_fit((rest - fitted[:, 0]) * data.observed, noise, amount)
            warn_of(left, self.meshed, noise.sd, is_linear=True)
        return _Solved(system, amount, coefficients[:, 0], fitted[:, 1:], noise, choice)

    def _amount_of(self, solved: _Solved, observed: Bools) -> dict[str, Any]:
        """The sidecar's entries on how much was smoothed."""
        choice, edf, fwhm = solved.choice, None, None
        penalty = choice.penalty if choice else self.recipe.penalty
        if isinstance(penalty, float):
            edf = solved.system.trace(solved.amount, self._yardstick.probes, solved.probed)
            fwhm = round(self._yardstick.fwhm(solved.probed), 2)
            if choice and edf > _UNCHANGED * np.count_nonzero(observed):
                note("The image has little noise beside its detail, so it was hardly changed.")
        return {
            "penalty": penalty if isinstance(penalty, float) else None,
            "edf": edf,
            "equivalent_fwhm_mm": fwhm,
            "penalty_curve": _curve(choice),
        }

    def constrained_mixture(self, fit: VolumeFit) -> VolumeFit:
        """A frame of a joint fit under the recipe's constraint, as if one filter had made it."""
        penalty, edge = self.recipe.penalty, self.meshed.voxel_edge
        if isinstance(penalty, str):
            penalty = nominal_penalty(fit.record["equivalent_fwhm_mm"] or edge, edge)
        return self._constrained(
            fit, np.ones(len(fit.fitted), bool), self.smoother.tensors, penalty
        )

    def choose(self, values: Floats, replicate: Floats | None) -> PenaltyChoice | None:
        """What the recipe's criterion would choose for this frame."""
        assessed = assess(self.meshed, values, replicate, self.recipe.noise_fwhm).corrected()
        return self._choose(observations(self.meshed, values), assessed)

    def penalty_of_fwhm(self, fwhm: float) -> float:
        """The penalty that removes as much white noise as a Gaussian of `fwhm` mm."""
        system = self.smoother.system(np.ones(len(self._yardstick.probes), dtype=bool))
        penalty = self._yardstick.penalty(fwhm, partial(smooth, system, tolerance=2e-3))
        return on_its_lattice(self.meshed, penalty) if self.smoother.degree == 2 else penalty

    def _kept(self, values: Floats, data: Observations, noise: NoiseModel, frame: int) -> VolumeFit:
        """The input itself: a light fit, which fills the gaps, and a term that holds the rest."""
        progress("Fitting")
        system, known = self.smoother.system(data.observed), ~np.isnan(values)
        if self.smoother.has_deep_holes(data.observed):
            system = system.steered(None, careful=True)
        amount = nominal_penalty(_FILLING * self.meshed.voxel_edge, self.meshed.voxel_edge)

        def filled(draws: Floats) -> Floats:
            if known.all():
                return draws
            return np.where(known[:, None], draws, smooth(system, draws, amount, ROUGH_TOLERANCE))

        coefficients = system.coefficients(data.values[:, None], amount).astype(np.float32)
        spline = system.fitted(coefficients)[:, 0]
        fitted = np.where(known, values, spline).astype(np.float32)
        record = {
            "penalty": 0.0,
            "edf": float(known.sum()),
            "equivalent_fwhm_mm": 0.0,
            "penalty_curve": None,
            **self._on_the_data(values, noise),
        }
        se, regional = self._errors(filled, None, fitted, noise, frame)
        term = (fitted - spline).astype(np.float32)
        fit = VolumeFit(
            coefficients[:, 0], fitted, se, record, noise.sd.astype(np.float32), term, regional
        )
        return self._constrained(fit, data.observed, None, amount)

    def _on_the_data(self, values: Floats, noise: NoiseModel) -> dict[str, Any]:
        return {
            "noise_model": noise.describe(self.meshed.grid.voxel_size),
            "missing_voxels": int(np.isnan(values).sum()),
        }

    def _errors(
        self,
        linear: Callable[[Floats], Floats],
        adapted: Adapted | None,
        fitted: Floats,
        noise: NoiseModel,
        frame: int,
    ) -> tuple[Floats | None, Floats | None]:
        recipe = self.recipe
        if not recipe.n_bootstrap:
            return None, None
        rng = np.random.default_rng([recipe.seed, 1, frame])
        return standard_error(linear, adapted, fitted, noise, recipe.n_bootstrap, rng, recipe.atlas)

    def _constrained(
        self, fit: VolumeFit, observed: Bools, tensors: Floats | None, penalty: float
    ) -> VolumeFit:
        if not self.recipe.non_negative:
            return fit
        # Imported late: few runs need it.
        from neurotpst.volume.non_negative import Constraint

        fit = replace(
            fit, coefficients=self.smoother.in_bernstein_form(fit.coefficients[:, None])[:, 0]
        )
        weights = self.smoother.weights(observed)
        constraint = Constraint(self.meshed, self.smoother.degree, weights, tensors, penalty)
        coefficients, fitted, term = constraint.applied(fit.coefficients, fit.fitted, fit.term)
        return replace(fit, coefficients=coefficients, fitted=fitted, term=term)

    def _with_term(
        self, fit: VolumeFit, term: Term, system: System, amount: float, noise: NoiseModel
    ) -> VolumeFit:
        """The `fit` to what the guide's `term` left, with the term added back."""
        fitted, se, regional = fit.fitted + term.values, fit.se, fit.regional_se
        if fit.se is not None and term.share:
            rng = np.random.default_rng([self.recipe.seed, 2])
            linear = partial(smooth, system, penalty=amount)
            se = fit.se * cost_of_guiding(term.guide, linear, fitted, noise, rng)
            if self.recipe.atlas and regional is not None:
                regional = self.recipe.atlas.widened(regional, fit.se, se)
        record = fit.record | {"guide": term.describe()}
        return replace(
            fit, fitted=fitted, se=se, record=record, term=term.values, regional_se=regional
        )

    @cached_property
    def _yardstick(self) -> Yardstick:
        return Yardstick(self.meshed)

    def _choose(
        self, data: Observations, assessed: Assessment, instead: str | None = None
    ) -> PenaltyChoice | None:
        """The penalty of a linear fit, by the recipe's criterion or by one `instead` of it."""
        method, meshed = instead or self.recipe.penalty, self.meshed
        if not isinstance(method, str) or not np.ptp(data.values[data.observed]):
            return None
        is_usual = meshed.lattice and self.smoother.degree == 2 and assessed.is_roomy
        guess = assessed.choice if is_usual or self.recipe.adaptive else None
        # An adaptive fit only reports this choice. A coarse lattice was made for it.
        if guess and method == "gcv" and (self.recipe.adaptive or meshed.is_coarse):
            return guess
        calm = np.where(np.isnan(assessed.calm), data.values, assessed.calm)
        rng = np.random.default_rng([self.recipe.seed, 0])
        start = guess.penalty if guess else None
        return search(self.smoother, calm, data.observed, assessed.noise, method, rng, start)

    def _left_by_linear_fit(
        self, residual: Floats, noise: NoiseModel, penalty: float
    ) -> list[Structure]:
        meshed = self.meshed
        if meshed.lattice is None:
            # A mesh of the user's own is as coarse as they meant it to be.
            return []
        fwhm = nominal_fwhm(penalty, meshed.voxel_edge)
        # Its cells follow the penalty alone, so what was lost may be far smaller than they are.
        strides = np.minimum(meshed.strides, noise.strides)
        return structures_in(meshed, residual, noise.sd, fwhm, strides)


def _curve(choice: PenaltyChoice | None) -> dict[str, Any] | None:
    if choice is None:
        return None
    return {"criterion": choice.criterion, "penalties": choice.penalties, "scores": choice.scores}
