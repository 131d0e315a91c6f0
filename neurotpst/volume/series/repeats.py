"""Fitting repeats of one image: their mean by itself, and all departures from it by one filter.

People subtract such frames, to find a perfusion or an activation of about 1%. If each frame had a
filter of its own, what those filters make of the anatomy would differ by more than that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.noise.measure import noise_of_image, noise_of_samples
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import silenced
from neurotpst.volume.assessment import Evidence
from neurotpst.volume.errors.moments import Errors, Regional
from neurotpst.volume.fit import Task, constrained_sum, fit_and_steering, fit_frame
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.missing import observations
from neurotpst.volume.plan import Plan
from neurotpst.volume.request import Frames
from neurotpst.volume.series.frames import fit_frames
from neurotpst.volume.series.grouping import Group
from neurotpst.volume.steering.adaptation import Adaptation, Steering


@dataclass(frozen=True, eq=False)
class _Shared:
    """What a group has in common: its (n,) `mean` and the `mean_fit`, and the filter.

    That is the `steering`, which was found in the fit of the `model` image.
    """

    count: int
    mean: Floats
    mean_fit: FrameFit
    model: FrameFit
    steering: Steering

    def task(self, values: Floats, number: int) -> Task:
        """That of a frame's departure from the mean, which is taken to be 0 where it is missing."""
        departure = np.where(np.isnan(self.mean), np.nan, np.nan_to_num(values - self.mean))
        return Task(departure, Evidence(), number, steering=self.steering)

    def frame(self, departure: FrameFit, n_missing: int) -> FrameFit:
        """A frame's fit, from that of its `departure`."""
        mean, model = self.mean_fit, self.model
        return replace(
            model,
            coefficients=mean.coefficients + departure.coefficients,
            fitted=mean.fitted + departure.fitted,
            term=mean.term,
            errors=mean.errors
            and model.errors
            and _summed(mean.errors, model.errors, 1 - 1 / self.count),
            record=mean.record | model.record | {"missing_voxels": n_missing},
        )


def fit_repeats(
    plan: Plan, frames: Frames, groups: list[Group], workers: Workers
) -> Iterator[FrameFit]:
    """Every frame's fit, in order. A frame that is in none of the `groups` is fitted alone."""
    shared: dict[int, _Shared] = {}
    for group in groups:
        shared |= dict.fromkeys(group.frames.tolist(), _shared_by(group, plan, frames))
    n_missing: list[int] = []

    def tasks() -> Iterator[Task]:
        for number, (values, evidence) in enumerate(frames.read()):
            n_missing.append(int(np.isnan(values).sum()))
            own = shared.get(number)
            yield own.task(values, number) if own else Task(values, evidence, number)

    for number, fit in enumerate(fit_frames(plan, tasks(), workers)):
        own = shared.get(number)
        yield constrained_sum(own.frame(fit, n_missing[number]), plan) if own else fit


def _shared_by(group: Group, plan: Plan, frames: Frames) -> _Shared:
    count, first, strength = len(group.frames), int(group.frames[0]), plan.request.strength
    (mean, of_mean), (image, of_image), *rest = _mixtures(group, frames)
    others, samples = rest[: group.courses.shape[1] - 1], rest[group.courses.shape[1] - 1 :]
    if samples and of_mean.replicate is None and of_mean.sd is None:
        noise = noise_of_samples(plan.meshed, np.column_stack([each for each, _ in samples]))
        of_mean = Evidence(model=noise.scaled(count**-0.5))
        if group.alternate:
            # The samples give the errors. The amount follows the lower reading: both can err high.
            ratio = rms(noise_of_image(plan.meshed, image).sd) / (rms(noise.sd) or 1)
            of_image, strength = Evidence(model=noise), strength * min(ratio or 1, 1)
    free = plan.amended(non_negative=False)
    # The mean is no frame of the user's, so nothing is said of it.
    with silenced():
        mean_fit = fit_frame(Task(mean, of_mean, first), free)
    # A guide's term is no linear filter, so only the mean gets one.
    unguided = replace(free.amended(strength=strength), guide=None)
    model, steering = fit_and_steering(Task(image, of_image, first + 1), unguided)
    # A difference that is the same in every voxel needs no smoothing, and gets none.
    steering = steering or Steering(
        np.zeros((len(image), 6), np.float32), noise_of_image(plan.meshed, image)
    )
    for values, _ in others:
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


def _summed(mean: Errors, departure: Errors, share: float) -> Errors:
    """A departure has this `share` of a frame's variance, and is independent of the mean."""
    variance = mean.se**2 + share * departure.se**2
    squares = np.square(mean.se * mean.widening) + share * np.square(
        departure.se * departure.widening
    )
    regional = None
    if mean.regional and departure.regional:
        regional = Regional(*np.array(mean.regional) + share * np.array(departure.regional))
    return Errors(np.sqrt(variance), np.sqrt((squares + 1e-30) / (variance + 1e-30)), regional)
