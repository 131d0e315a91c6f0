"""Denoising one volume: the noise, the penalty, the adaptation, the fit and its uncertainty."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.noise.measure import noise_of_image, noise_of_replicate, with_image
from neurotpst.noise.model import NoiseModel
from neurotpst.noise.spikes import without_spikes
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.messages import note, progress
from neurotpst.solve.protocol import System, smooth
from neurotpst.volume.adaptive.adaptation import Adaptation
from neurotpst.volume.amount.search import choose_volume_penalty
from neurotpst.volume.amount.spectral import spectral_choice
from neurotpst.volume.amount.width import Yardstick
from neurotpst.volume.guide.model import Guide, Term
from neurotpst.volume.guide.uncertainty import cost_of_guiding
from neurotpst.volume.missing import Observations, observations
from neurotpst.volume.smoother import Smoother
from neurotpst.volume.uncertainty import standard_error

# The share of the voxels, as degrees of freedom, at which a fit changes next to nothing.
_UNCHANGED = 0.75


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to fit each frame. `penalty` is a number or a criterion; `noise_fwhm` is (3,), in mm."""

    penalty: float | str
    adaptive: bool
    guide: Guide | None
    noise_fwhm: Floats | None
    n_bootstrap: int
    seed: int


@dataclass(frozen=True, eq=False)
class VolumeFit:
    """float32 `coefficients`, `fitted` values and `se`, and the frame's entries in the sidecar.

    `term` is what a guide added to the spline's values to make `fitted`.
    """

    coefficients: Floats
    fitted: Floats
    se: Floats | None
    record: dict[str, Any]
    term: Floats | None = None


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
        data, system, noise, choice = self._prepare(values, replicate, noise)
        recipe, observed = self.recipe, data.observed
        penalty = choice.penalty if choice else recipe.penalty
        # Every penalty gives a constant image back.
        amount = penalty if isinstance(penalty, float) else self.meshed.voxel_edge

        term = recipe.guide.term(values) if recipe.guide else None
        if term:
            data = data._replace(values=data.values - term.values)
            amount *= term.penalty_factor if choice else 1

        adaptation, tensors = None, None
        if recipe.adaptive and choice and system.can_steer:
            adaptation = Adaptation(system, self.meshed, observed, amount, noise, None)
            tensors, amount = adaptation.tensors(data.values), adaptation.final_penalty
        if (careful := self.smoother.has_deep_holes(observed)) or adaptation:
            system = system.steered(tensors, careful)

        progress("Fitting")
        columns = np.column_stack([data.values, self._yardstick.probes])
        coefficients = system.coefficients(columns, amount)
        fitted = system.fitted(coefficients)
        edf, fwhm = None, None
        if isinstance(penalty, float):
            edf = system.trace(amount, self._yardstick.probes, fitted[:, 1:])
            fwhm = round(self._yardstick.fwhm(fitted[:, 1:]), 2)
            if choice and edf > _UNCHANGED * np.count_nonzero(observed):
                note("The image has little noise beside its detail, so it was hardly changed.")
        record = {
            "penalty": penalty if isinstance(penalty, float) else None,
            "edf": edf,
            "equivalent_fwhm_mm": fwhm,
            "penalty_curve": _curve(choice),
            "noise_model": noise.describe(self.meshed.grid.voxel_size),
            "missing_voxels": int(np.isnan(values).sum()),
        }

        se = None
        if recipe.n_bootstrap:
            rng = np.random.default_rng([recipe.seed, 1, frame])
            linear = partial(smooth, system, penalty=amount)
            se = standard_error(linear, adaptation, fitted[:, 0], noise, recipe.n_bootstrap, rng)
        fit = VolumeFit(
            coefficients[:, 0].astype(np.float32), fitted[:, 0].astype(np.float32), se, record
        )
        return self._with_term(fit, term, system, amount, noise) if term else fit

    def choose(self, values: Floats, replicate: Floats | None) -> PenaltyChoice | None:
        """What the recipe's criterion would choose for this frame."""
        return self._prepare(values, replicate, None)[-1]

    def penalty_of_fwhm(self, fwhm: float) -> float:
        """The penalty that removes as much white noise as a Gaussian of `fwhm` mm."""
        system = self.smoother.system(np.ones(len(self._yardstick.probes), dtype=bool))
        return self._yardstick.penalty(fwhm, partial(smooth, system, tolerance=3e-4))

    def _with_term(
        self, fit: VolumeFit, term: Term, system: System, amount: float, noise: NoiseModel
    ) -> VolumeFit:
        """The `fit` to what the guide's `term` left, with the term added back."""
        fitted, se = fit.fitted + term.values, fit.se
        if se is not None and term.share:
            rng = np.random.default_rng([self.recipe.seed, 2])
            linear = partial(smooth, system, penalty=amount)
            se = se * cost_of_guiding(term.guide, linear, fitted, noise, rng)
        record = fit.record | {"guide": term.describe()}
        return VolumeFit(fit.coefficients, fitted, se, record, term.values)

    @cached_property
    def _yardstick(self) -> Yardstick:
        return Yardstick(self.meshed)

    def _prepare(
        self, values: Floats, replicate: Floats | None, noise: NoiseModel | None
    ) -> tuple[Observations, System, NoiseModel, PenaltyChoice | None]:
        data = observations(self.meshed, values)
        # Setting up leaves a core idle for much of the time.
        system, measured = beside(
            partial(self.smoother.system, data.observed),
            partial(self._noise, values, replicate, noise),
        )
        calm, noise = measured
        if not isinstance(self.recipe.penalty, str) or not np.ptp(data.values[data.observed]):
            return data, system, noise, None
        calm = np.where(np.isnan(calm), data.values, calm)
        method, rng = self.recipe.penalty, np.random.default_rng([self.recipe.seed, 0])
        if self.recipe.adaptive and method == "gcv" and noise.image and len(values) > 20000:
            return data, system, noise, spectral_choice(noise.image, noise.spectrum, self.meshed)
        choice = choose_volume_penalty(self.smoother, calm, data.observed, noise, method, rng)
        return data, system, noise, choice

    def _noise(
        self, values: Floats, replicate: Floats | None, noise: NoiseModel | None
    ) -> tuple[Floats, NoiseModel]:
        """The values without their spikes, and the noise in those."""
        voxels = self.meshed
        calm = without_spikes(voxels, values)
        if noise is not None:
            return calm, noise if noise.image else with_image(noise, voxels, calm)
        if replicate is not None:
            return calm, noise_of_replicate(voxels, calm, without_spikes(voxels, replicate))
        return calm, noise_of_image(voxels, calm, self.recipe.noise_fwhm)


def _curve(choice: PenaltyChoice | None) -> dict[str, Any] | None:
    if choice is None:
        return None
    return {"criterion": choice.criterion, "penalties": choice.penalties, "scores": choice.scores}
