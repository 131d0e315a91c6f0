"""One frame, from top to bottom: its noise, the solve, the check, its errors and its record."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, rms
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.messages import note, progress
from neurotpst.solve.protocol import ROUGH_TOLERANCE, smooth
from neurotpst.volume.amount.search import chosen_penalty
from neurotpst.volume.amount.width import nominal_fwhm, nominal_penalty
from neurotpst.volume.assessment import Assessment, Evidence, assess
from neurotpst.volume.check import structures_in, warn_of
from neurotpst.volume.corrections.wild import Wild
from neurotpst.volume.diagnosis import tell_of_noise
from neurotpst.volume.errors.bootstrap import Response, bootstrap
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.guide.model import Term
from neurotpst.volume.missing import Observations, observations
from neurotpst.volume.plan import Plan
from neurotpst.volume.record import amount_entries, measured_amount
from neurotpst.volume.steering.adaptation import Adaptation, Adapted, Steering
from neurotpst.volume.steering.repair import nearness_to

# The FWHM, in voxels, of the spline that fills the gaps of an input that is not to be smoothed.
_FILLING_FWHM = 2.0
# How far a criterion may move the network's amount. The solver is slow beyond.
_FACTOR_RANGE = (1e-4, 10)
# What a guide leaves looks flatter than any scan, and the network would smooth its lesions away.
# So it is shown this share of the guide's term too, and is given no credit for the rest.
_SHOWN_OF_A_GUIDE = 0.5


class Task(NamedTuple):
    """A frame, or a component of a series.

    Attributes
    ----------
    values : (n,), NaN where missing
    evidence : what tells their noise, besides the values themselves
    number : the frame's, which seeds its bootstrap
    factor : a steered fit smooths this many times as heavily as the network says
    steering : another image's filter. With it the values are only filtered, and get no errors.
    """

    values: Floats
    evidence: Evidence
    number: int
    factor: float = 1.0
    steering: Steering | None = None


class _Solution(NamedTuple):
    """The spline's `coefficients`, the `fitted` values, and the fit's `response` to noise.

    `amount` holds the sidecar's entries, and a linear fit at `uniform_penalty` would smooth about
    as much. `term` is the part of `fitted` that is no spline.
    """

    coefficients: Floats
    fitted: Floats
    response: Response
    amount: dict[str, Any]
    uniform_penalty: float
    adapted: Adapted | None = None
    term: Floats | None = None


def fit_frame(task: Task, plan: Plan) -> FrameFit:
    """Fit one frame by the `plan`."""
    if task.steering:
        return _filter(task.values, task.steering, plan)
    return fit_and_steering(task, plan)[0]


def fit_and_steering(task: Task, plan: Plan) -> tuple[FrameFit, Steering | None]:
    """Fit one frame by the `plan`, and return its filter too if the network steered it."""
    request, values = plan.request, task.values
    data = observations(plan.meshed, values)
    assessed = plan.assessed or _measure_noise(task, data, plan)

    # A component of a series has had the wild voxels of its frames taken out.
    wild, is_frame = Wild.between(values, assessed.despiked), task.evidence.model is None
    if is_frame and not request.keeps_input:
        wild.warn(plan.meshed, is_linear=not request.adaptive)
    if sets_wild_aside := request.adaptive and is_frame and len(wild.places) > 0:
        values, data = assessed.despiked, observations(plan.meshed, assessed.despiked)

    guided = plan.guide.term(values) if plan.guide else None
    if request.keeps_input:
        solved = _fill_gaps(values, data, plan)
    elif request.adaptive and np.ptp(data.values[data.observed]):
        solved = _fit_steered(data, assessed, guided, task.factor, plan)
    else:
        solved = _fit_linear(data, assessed, guided, plan)
    tell_of_noise(
        assessed, isinstance(plan.penalty, str), solved.amount["edf"], request.n_bootstrap
    )

    noise, errors, adapted = assessed.noise, None, solved.adapted
    if request.n_bootstrap:
        errors = bootstrap(
            values, solved.fitted, solved.response, noise, guided, request, task.number
        )
    record = solved.amount | {
        "noise_model": noise.describe(plan.meshed.grid.voxel_size),
        "missing_voxels": int(np.isnan(values).sum()),
        **({"guide": guided.describe()} if guided else {}),
    }
    terms = [each for each in (guided and guided.values, solved.term) if each is not None]
    fit = FrameFit(
        solved.coefficients.astype(np.float32),
        (solved.fitted + guided.values if guided else solved.fitted).astype(np.float32),
        errors,
        record,
        noise.sd.astype(np.float32),
        sum(terms[1:], terms[0]) if terms else None,
        adapted.widths if adapted else None,
        noise,
    )
    fit = wild.restored_to(fit, request.atlas) if sets_wild_aside else fit
    fit = _constrained(fit, data.observed, solved.uniform_penalty, plan)
    return fit, adapted.steering if adapted else None


def constrained_sum(fit: FrameFit, plan: Plan) -> FrameFit:
    """Apply `--non-negative` to a sum of free fits, as if one filter had made it."""
    penalty, edge = plan.penalty, plan.meshed.voxel_edge
    if isinstance(penalty, str):
        penalty = nominal_penalty(fit.record["equivalent_fwhm_mm"] or edge, edge)
    return _constrained(fit, np.ones(len(fit.fitted), bool), penalty, plan)


def _measure_noise(task: Task, data: Observations, plan: Plan) -> Assessment:
    """The solver is set up meanwhile, since that leaves a core idle for much of the time."""
    options = plan.request.noise_fwhm, plan.request.strength
    measure = partial(assess, plan.meshed, task.values, task.evidence, *options)
    return beside(partial(plan.backend.system, data.observed), measure)[1]


def _fit_steered(
    data: Observations, assessed: Assessment, guided: Term | None, factor: float, plan: Plan
) -> _Solution:
    """Fit what a guide leaves of the data, under the penalty that the network steers."""
    backend, noise, choice = plan.backend, assessed.assumed_noise, assessed.choice
    if plan.penalty != "gcv":
        # Another criterion moves the network's amount as far as it moves a linear fit's.
        choice, usual = (
            chosen_penalty(backend, plan.request, each, data, assessed)
            for each in (plan.penalty, "gcv")
        )
        if choice and usual:
            factor *= float(np.clip(choice.penalty / usual.penalty, *_FACTOR_RANGE))
    shown: Floats | float = 0.0
    if guided:
        factor, shown = factor / guided.penalty_factor, _SHOWN_OF_A_GUIDE * guided.values
    adaptation = Adaptation(backend, data.observed, noise, factor, shown, assessed.strength)
    rest = data.values - guided.values if guided else data.values
    adapted = adaptation.fit(rest)

    sample = adapted.on_a_sample()
    part, observed = sample.adaptation.backend, sample.adaptation.observed
    share = noise.safe_share((rest - adapted.fitted) * data.observed)
    probes = part.width_probe.probes
    smoothed = share * sample.of_noise(probes) + (1 - share) * probes
    edf, fwhm = measured_amount(part, observed, adaptation.penalty, smoothed)
    edf *= plan.meshed.count / part.meshed.count
    edge = plan.meshed.voxel_edge
    if choice is None:
        # With no spectrum to choose by, the record has the fit's own width and Mallows' Cp.
        misses = (rest - adapted.fitted)[data.observed]
        score = np.mean(misses**2) + rms(noise.sd) ** 2 * (2 * edf / len(misses) - 1)
        penalty = nominal_penalty(fwhm or edge, edge)
        choice = PenaltyChoice(penalty, "cp", np.array([penalty]), np.array([score]))
    response = Response(
        adapted.of_noise, backend.n_draws_at_once, adapted.steered_anew, plan.meshed.strides
    )
    amount = amount_entries(choice, edf, fwhm)
    solved = _Solution(
        adapted.coefficients, adapted.fitted, response, amount, choice.penalty, adapted
    )
    kept = np.full(len(rest), 1 - share, np.float32)
    if adapted.left:
        note("The fit lost some structure that it could not repair, so the input was kept there.")
        kept = np.maximum(kept, nearness_to(adapted.left, backend))
    return _keeping(solved, rest, kept * data.observed) if kept.any() else solved


def _keeping(solved: _Solution, values: Floats, kept: Floats) -> _Solution:
    """The fit, with the (n,) shares `kept` of what it removed from the `values` put back."""
    response = solved.response

    def of_noise(draws: Floats) -> Floats:
        fits = response.of_noise(draws)
        return np.asarray(fits + kept[:, None] * (draws - fits))

    def steered_anew(draw: Floats) -> Floats:
        assert response.steered_anew
        return np.asarray((1 - kept) * response.steered_anew(draw) + kept * draw)

    term = (kept * (values - solved.fitted)).astype(np.float32)
    keeping = response._replace(of_noise=of_noise, steered_anew=steered_anew)
    return solved._replace(fitted=solved.fitted + term, response=keeping, term=term)


def _fit_linear(
    data: Observations, assessed: Assessment, guided: Term | None, plan: Plan
) -> _Solution:
    """Fit a frame with one penalty everywhere: the one given, or a criterion's choice."""
    backend, meshed, noise = plan.backend, plan.meshed, assessed.assumed_noise
    # A constant image has no choice, and every penalty gives it back.
    penalty = plan.penalty if isinstance(plan.penalty, float) else meshed.voxel_edge
    if choice := chosen_penalty(backend, plan.request, plan.penalty, data, assessed):
        penalty = choice.penalty * (guided.penalty_factor if guided else 1)
    progress("Fitting")
    system = backend.unsteered(data.observed)
    rest = data.values - guided.values if guided else data.values
    coefficients = system.coefficients(np.column_stack([rest, backend.width_probe.probes]), penalty)
    fitted = system.fitted(coefficients)
    # A mesh of the user's own is as coarse as they meant it to be.
    if choice and meshed.lattice:
        # Its cells follow the penalty alone, so what was lost may be far smaller than they are.
        scales = nominal_fwhm(penalty, meshed.voxel_edge), np.minimum(meshed.strides, noise.strides)
        left = structures_in(meshed, (rest - fitted[:, 0]) * data.observed, noise, *scales)
        warn_of(left, meshed, noise.sd)

    amount = amount_entries(None, None, None)
    if choice or isinstance(plan.penalty, float):
        measured = measured_amount(backend, data.observed, penalty, fitted[:, 1:])
        amount = amount_entries(choice or penalty, *measured)
    of_noise = partial(smooth, system, penalty=penalty, tolerance=ROUGH_TOLERANCE)
    return _Solution(coefficients[:, 0], fitted[:, 0], Response(of_noise), amount, penalty)


def _fill_gaps(values: Floats, data: Observations, plan: Plan) -> _Solution:
    """Keep the `values`: a light fit fills their gaps, and a term holds what it misses of them."""
    progress("Fitting")
    system, known = plan.backend.unsteered(data.observed), ~np.isnan(values)
    penalty = nominal_penalty(_FILLING_FWHM * plan.meshed.voxel_edge, plan.meshed.voxel_edge)

    def filled(draws: Floats) -> Floats:
        if known.all():
            return draws
        return np.where(known[:, None], draws, smooth(system, draws, penalty, ROUGH_TOLERANCE))

    coefficients = system.coefficients(data.values[:, None], penalty).astype(np.float32)
    spline = system.fitted(coefficients)[:, 0]
    fitted = np.where(known, values, spline).astype(np.float32)
    amount, term = (
        amount_entries(0.0, float(known.sum()), 0.0),
        (fitted - spline).astype(np.float32),
    )
    return _Solution(coefficients[:, 0], fitted, Response(filled), amount, penalty, term=term)


def _filter(values: Floats, steering: Steering, plan: Plan) -> FrameFit:
    """Pass the `values` through another image's filter."""
    data = observations(plan.meshed, values)
    adapted = Adaptation(plan.backend, data.observed, steering.noise).fit(data.values, steering)
    coefficients, fitted = (
        adapted.coefficients.astype(np.float32),
        adapted.fitted.astype(np.float32),
    )
    return FrameFit(coefficients, fitted, None, {}, steering.noise.sd)


def _constrained(fit: FrameFit, observed: Bools, penalty: float, plan: Plan) -> FrameFit:
    if not plan.request.non_negative:
        return fit
    # Imported late: few runs need it.
    from neurotpst.volume.corrections.non_negative import Constraint

    backend = plan.backend
    free = backend.in_bernstein_form(plan.meshed, fit.coefficients[:, None])[:, 0]
    weights = backend.weights(observed)
    constraint = Constraint(plan.meshed, backend.degree, weights, backend.tensors, penalty)
    coefficients, fitted, term = constraint.applied(free, fit.fitted, fit.term)
    return replace(fit, coefficients=coefficients, fitted=fitted, term=term)
