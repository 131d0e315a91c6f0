"""Fitting repeats of one image: their mean by itself, and all departures from it by one filter.

People subtract such frames, to find a perfusion or an activation of about 1%. If each frame had a
filter of its own, what those filters make of the anatomy would differ by more than that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.noise.measure import noise_of_image, noise_of_samples
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import silenced
from neurotpst.volume.errors.mixtures import independent_sums
from neurotpst.volume.errors.moments import Errors
from neurotpst.volume.fit.image import Task, fit_image
from neurotpst.volume.fit.plan import Plan
from neurotpst.volume.fits import FrameFit
from neurotpst.volume.frames import Evidence, Frames
from neurotpst.volume.missing import observations
from neurotpst.volume.series.grouping import Group
from neurotpst.volume.series.threads import Job, job_of, run_jobs
from neurotpst.volume.steering.adaptation import Adaptation, Steering


@dataclass(frozen=True, eq=False)
class _Shared:
    """What a group of `count` frames has in common: its (n,) `mean`, the `mean_fit`, and a filter.

    That is the `steering`, which was found in the fit of the `model` image.
    """

    count: int
    mean: Floats
    mean_fit: FrameFit
    model: FrameFit
    steering: Steering

    def job(self, values: Floats) -> Job:
        """That of a frame's departure from the mean, which is taken to be 0 where it is missing."""
        departure = np.where(np.isnan(self.mean), np.nan, np.nan_to_num(values - self.mean))
        return partial(_filtered, departure, self.steering)

    def frame(self, departure: FrameFit, n_missing: int) -> FrameFit:
        """A frame's fit, from that of its `departure`."""
        mean = self.mean_fit
        return FrameFit(
            mean.coefficients + departure.coefficients,
            mean.fitted + departure.fitted,
            self.model.noise_sd,
            {**mean.record, **self.model.record, "missing_voxels": n_missing},
            self._errors,
            mean.remainder,
            {**mean.pictures, **self.model.pictures},
            self.model.noise,
        )

    @cached_property
    def _errors(self) -> Errors | None:
        """A departure is independent of the mean, and has the rest of a frame's variance."""
        if not (self.mean_fit.errors and self.model.errors):
            return None
        shares = np.array([[1, 1 - 1 / self.count]])
        return next(independent_sums([self.mean_fit.errors, self.model.errors], shares))


def fit_repeats(
    frames: Frames, groups: list[Group], plan: Plan, workers: Workers
) -> Iterator[FrameFit]:
    """Every frame's fit, in order. A frame that is in none of the `groups` is fitted alone."""
    shared_by: dict[int, _Shared] = {}
    for group in groups:
        shared_by |= dict.fromkeys(group.frames.tolist(), _shared(group, frames, plan))
    n_missing: list[int] = []

    def jobs() -> Iterator[Job]:
        for number, (values, evidence) in enumerate(frames.read()):
            n_missing.append(int(np.isnan(values).sum()))
            shared = shared_by.get(number)
            yield shared.job(values) if shared else job_of(Task(values, evidence, number))

    for number, fit in enumerate(run_jobs(jobs(), plan, workers)):
        shared = shared_by.get(number)
        yield shared.frame(fit, n_missing[number]) if shared else fit


def _filtered(values: Floats, steering: Steering, plan: Plan) -> FrameFit:
    """The `values` through another image's filter."""
    data = observations(plan.meshed, values)
    adapted = Adaptation(plan.backend, data.observed, steering.noise).fit(data.values, steering)
    coefficients = adapted.coefficients.astype(np.float32)
    return FrameFit(coefficients, adapted.fitted.astype(np.float32), steering.noise.sd)


def _shared(group: Group, frames: Frames, plan: Plan) -> _Shared:
    count = len(group.frames)
    first = int(group.frames[0])
    (mean, of_mean), (image, of_image), *rest = _mixtures(group, frames)
    n_others = group.courses.shape[1] - 1
    samples = [values for values, _ in rest[n_others:]]
    strength = plan.method.strength
    if samples and of_mean.replicate is None and of_mean.sd is None:
        noise = noise_of_samples(plan.meshed, np.column_stack(samples))
        of_mean = Evidence(model=noise.scaled(count**-0.5))
        if group.alternate:
            # The samples give the errors. The amount follows the lower reading: both can err high.
            ratio = rms(noise_of_image(plan.meshed, image).sd) / (rms(noise.sd) or 1)
            strength *= min(ratio or 1, 1)
            of_image = Evidence(model=noise)

    mean_task = Task(mean, of_mean, first, is_component=of_mean.model is not None)
    # The mean is no frame of the user's, so nothing is said of it.
    with silenced():
        mean_fit = fit_image(mean_task, plan).fit
    task = Task(
        image, of_image, first + 1, is_component=of_image.model is not None, must_be_linear=True
    )
    model, steering = fit_image(task, replace(plan, method=replace(plan.method, strength=strength)))
    if steering is None:
        # A difference that is the same in every voxel needs no smoothing, and gets none.
        no_smoothing = np.zeros((len(image), 6), np.float32)
        steering = Steering(no_smoothing, noise_of_image(plan.meshed, image))
    for values, _ in rest[:n_others]:
        data = observations(plan.meshed, values)
        adaptation = Adaptation(plan.backend, data.observed, steering.noise)
        steering = adaptation.fit(data.values, steering).steering
    return _Shared(count, mean, mean_fit, model, steering._replace(is_final=group.alternate))


def _mixtures(group: Group, frames: Frames) -> list[tuple[Floats, Evidence]]:
    """The group's mean, and the image of each course of both kinds. Gaps take the mean."""
    weights = np.column_stack(
        [np.full(len(group.frames), 1 / len(group.frames)), group.courses, group.noise_courses]
    )
    rows = dict(zip(group.frames.tolist(), weights, strict=True))
    sums: dict[str, Floats] = {}
    for number, (values, evidence) in enumerate(frames.read()):
        if (row := rows.get(number)) is None:
            continue
        terms = {"variance": np.outer(row**2, evidence.sd**2)} if evidence.sd is not None else {}
        for name, vector in (("values", values), ("replicate", evidence.replicate)):
            if vector is not None:
                terms[name] = np.outer(row, np.nan_to_num(vector))
                terms[f"{name} known"] = np.outer(row, ~np.isnan(vector))
        sums = {name: term + sums.get(name, 0) for name, term in terms.items()}

    def filled(name: str) -> Floats:
        with np.errstate(invalid="ignore"):
            mean = sums[name][0] / sums[f"{name} known"][0]
        return np.asarray(
            sums[name] + (weights.sum(axis=0)[:, None] - sums[f"{name} known"]) * mean
        )

    nothing = [None] * weights.shape[1]
    replicates = filled("replicate") if "replicate" in sums else nothing
    sds = np.sqrt(sums["variance"]) if "variance" in sums else nothing
    return list(zip(filled("values"), map(Evidence, replicates, sds), strict=True))
