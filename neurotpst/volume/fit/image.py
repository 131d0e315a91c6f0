"""One image, from top to bottom: its noise, its terms, the solve, its errors and its record."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.runtime.cluster import Workers
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.errors.moments import Errors
from neurotpst.volume.fit.diagnosis import warn_if_noise_uncertain
from neurotpst.volume.fit.method import Method
from neurotpst.volume.fit.plan import Plan, make_plan
from neurotpst.volume.fits import Change, Fits, FrameFit, Objective
from neurotpst.volume.frames import Evidence, Frames
from neurotpst.volume.missing import observations
from neurotpst.volume.smoothers.interface import Problem, Solution
from neurotpst.volume.steering.adaptation import Steering
from neurotpst.volume.terms import Term, Unfitted


class Task(NamedTuple):
    """A frame, or an image that a series has made of its frames.

    Attributes
    ----------
    values : (n,), NaN where missing
    evidence : what tells their noise, besides the values themselves
    number : the image's, which seeds its bootstrap
    factor : a steered fit smooths this many times as heavily as the network says
    is_component, must_be_linear : as an `Unfitted` has them
    """

    values: Floats
    evidence: Evidence
    number: int
    factor: float = 1.0
    is_component: bool = False
    must_be_linear: bool = False


class ImageFit(NamedTuple):
    """An image's `fit`, and its `steering` if the network steered it."""

    fit: FrameFit
    steering: Steering | None


def fit_volume(frames: Frames, method: Method, workers: Workers) -> Fits:
    """Fit the only one of the `frames`, whose noise is measured first since the plan rests on it.

    Tiles go to the `workers`.
    """
    task = Task(*next(frames.read()), number=0)
    assessment = method.assess(frames.voxels, task.values, task.evidence)
    plan = make_plan(frames, method, assessment, workers)

    def stream() -> Iterator[FrameFit]:
        yield _fit(task, assessment, plan).fit

    return plan.fits(stream())


def fit_image(task: Task, plan: Plan) -> ImageFit:
    """Measure the noise of a series' image, and fit it by the series' `plan`."""
    return _fit(task, plan.method.assess(plan.meshed, task.values, task.evidence), plan)


def _fit(task: Task, assessment: Assessment, plan: Plan) -> ImageFit:
    terms = _terms(task, assessment, plan)
    rest = terms[-1].rest if terms else task.values
    data = observations(plan.meshed, rest)
    visible = sum(term.visible for term in terms)
    penalty_factor = prod(term.penalty_factor for term in terms)
    problem = Problem(rest, data, assessment, task.factor, visible, penalty_factor)
    solution = plan.smoother.solve(problem, plan.backend)

    sets_amount = plan.smoother.fixed_penalty is None
    has_errors = plan.method.bootstrap is not None
    warn_if_noise_uncertain(assessment, sets_amount, solution.entries["edf"], has_errors)
    noise = assessment.noise
    entries = {
        "noise_model": noise.describe(plan.meshed.grid.voxel_size),
        "missing_voxels": int(np.isnan(rest).sum()),
    }
    fit = FrameFit(
        solution.coefficients.astype(np.float32),
        solution.fitted.astype(np.float32),
        noise.sd.astype(np.float32),
        solution.entries | entries,
        _errors(problem, solution, terms, task.number, plan),
        solution.remainder,
        solution.pictures,
        noise,
        Objective(data.observed, solution.uniform_penalty),
    )
    for term in reversed(terms):
        change = Change(fit.fitted + term.values, term.propagation, term.entries, term.pictures)
        fit = fit.changed(change, plan.atlas)
    return ImageFit(fit, solution.steering)


def _terms(task: Task, assessment: Assessment, plan: Plan) -> list[Term]:
    """Each is taken from what those before it have left."""
    image = Unfitted(task.values, assessment.despiked, task.is_component, task.must_be_linear)
    terms = []
    for find_term in plan.terms:
        if term := find_term(image):
            terms.append(term)
            image = image._replace(values=term.rest)
    return terms


def _errors(
    problem: Problem, solution: Solution, terms: list[Term], number: int, plan: Plan
) -> Errors | None:
    if not (bootstrap := plan.method.bootstrap):
        return None
    response = solution.response
    for term in terms:
        if term.refitted:
            response = response.with_term(solution.fitted, term.values, term.refitted)
    removed = problem.values - solution.fitted
    return bootstrap.of_fit(response, removed, problem.assessment.noise, plan.atlas, number)
