"""The joint fit: a series as a few time courses times splines, and what is kept besides."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.noise.model import NARROWEST
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import in_runs, note, progress, warn
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.fit.image import Task, fit_image
from neurotpst.volume.fit.plan import Plan
from neurotpst.volume.fits import FrameFit
from neurotpst.volume.frames import Evidence, Frames
from neurotpst.volume.series.cells import detail_covariance
from neurotpst.volume.series.combine import Mixture
from neurotpst.volume.series.components import components_of
from neurotpst.volume.series.corrupt import corrupt_frames
from neurotpst.volume.series.derived import find_derived
from neurotpst.volume.series.residual.additions import AddedSplines, Additions, as_splines
from neurotpst.volume.series.residual.keep import kept_from_residual
from neurotpst.volume.series.stack import Stack, stacked
from neurotpst.volume.series.threads import job_of, run_jobs
from neurotpst.volume.wild import Wild, without_wild

# For each voxel of each frame, and for each pair of frames.
_BYTES_PER_VALUE = 9
_BYTES_PER_PAIR = 64
_OF_A_COMPONENT = ("penalty", "penalty_curve", "edf", "equivalent_fwhm_mm")


@dataclass(frozen=True, eq=False)
class JointFit:
    """The `mixture` gives the frames, but for the flat and the corrupt, which are fitted `apart`.

    `kept` counts what was kept from the residual. Each frame's `wild` voxels were kept out.
    """

    plan: Plan
    mixture: Mixture
    apart: dict[int, Task]
    kept: dict[str, Any]
    wild: list[Wild]

    @property
    def images(self) -> Floats:
        """The (k, n) fitted components."""
        return np.array([fit.fitted for fit in self.mixture.fits])

    def frames(self) -> Iterator[FrameFit]:
        """Every frame's fit, in order."""
        mixed = self.mixture.frames()
        for number in range(self._n_frames):
            task = self.apart.get(number)
            fit = fit_image(task, self.plan).fit if task else next(mixed)
            yield fit.changed(self.wild[number].restored_to(fit.fitted), self.plan.atlas)

    def describe(self) -> dict[str, Any]:
        """For the sidecar. A time course is in the image's units, for a component of SD 1."""
        mixture = self.mixture
        courses = np.zeros((len(mixture.fits), self._n_frames))
        varying = np.setdiff1d(np.arange(self._n_frames), list(self.apart))
        courses[:, varying] = mixture.courses.T * mixture.units * self.images.std(axis=1)[:, None]
        components = [
            {"time_course": course} | {key: fit.record[key] for key in _OF_A_COMPONENT}
            for course, fit in zip(courses, mixture.fits, strict=True)
        ]
        return {"n_components": len(components), "components": components, **self.kept}

    @property
    def _n_frames(self) -> int:
        return len(self.apart) + len(self.mixture.means)


def fit_jointly(frames: Frames, plan: Plan, workers: Workers) -> JointFit | None:
    """Fit the `frames` together. Returns None unless at least two of them vary."""
    progress("Measuring each frame's noise")
    n_voxels = plan.meshed.count
    n_frames = frames.length
    check_memory(
        n_frames * (_BYTES_PER_VALUE * n_voxels + _BYTES_PER_PAIR * n_frames),
        f"A joint fit of {n_frames:,} frames",
        "Give a smaller mask, or --series separate.",
    )
    despiked, wild = without_wild(frames)
    stack = stacked(despiked.read(), (n_voxels, n_frames))
    if (corrupt := corrupt_frames(stack.values, stack.units, plan.meshed)).any():
        named = in_runs(stack.numbers[corrupt].tolist())
        warn(
            f"Stripes, lost slices or garbage were found in {named}. Such a frame is fitted alone, "
            "and is not repaired. Leave it out of your analysis."
        )
        stack = stack.setting_apart(corrupt)
    if len(stack.numbers) < 2:
        return None
    mixture, kept = _mixture(plan, stack, workers)
    apart = {
        number: Task(
            np.broadcast_to(values, n_voxels), Evidence(sd=stack.stated.get(number)), number
        )
        for number, values in stack.apart.items()
    }
    return JointFit(plan, mixture, apart, kept, wild)


def _mixture(plan: Plan, whole: Stack, workers: Workers) -> tuple[Mixture, dict[str, Any]]:
    """Fit the components of the measured frames, and say how all frames follow from them."""
    voxels = plan.meshed
    adapts = plan.smoother.adapts
    derived, weights = find_derived(detail_covariance(whole.values, voxels.mask), whole.units)
    stack = whole.less(derived) if derived.any() else whole
    # A trace image is a geometric mean, so something is left of it.
    remainders = whole.values[:, derived] - stack.values @ weights.T.astype(np.float32)
    n_missing = whole.missing.sum(axis=0).tolist()
    former_units = whole.units.copy()
    components = components_of(stack, voxels, plan.method.noise_widths)
    courses = components.courses.strong
    fits = []
    for fit in run_jobs(map(job_of, components.tasks()), plan, workers):
        fits.append(fit)
        progress("Components", len(fits), courses.shape[1])

    progress("Looking for what is rare")
    gains = components.gains(fits) if adapts else np.ones(len(fits))
    images = np.column_stack([fit.fitted for fit in fits]) * gains.astype(np.float32)
    additions, kept = kept_from_residual(components, images, voxels, adapts)

    # Each frame as a combination of the whitened, measured ones, of length 1.
    rows = np.eye(len(derived))[:, ~derived]
    rows[derived] = weights
    rows *= former_units[:, None] * stack.units / former_units[~derived]
    units = np.linalg.norm(rows, axis=1)
    rows /= units[:, None]
    additions = Additions.joined(
        [
            replace(additions, courses=additions.courses @ rows.T),
            Additions.exact(remainders, np.diag(former_units / units)[derived]),
        ]
    )
    if named := whole.numbers[derived].tolist():
        note(
            f"Other frames of the series account for {in_runs(named)}, noise included. Such a "
            "frame was computed from them, and was computed again from their fits."
        )
    noise_of = components.noise_maps(fits)
    # A frame's mean and weights are in effect its regression on the fitted images.
    bootstrap = plan.method.bootstrap
    of_courses = None
    if bootstrap and components.noise:
        of_courses = bootstrap.of_regression(images, components.noise, plan.atlas)
    mixture = Mixture(
        fits,
        rows @ courses * gains,
        np.maximum(1 - np.square(rows @ courses).sum(axis=1), 0),
        _as_splines(additions, plan, stack.observed),
        whole.means,
        units,
        lambda f: np.sqrt(sum(np.square(w * noise_of(n)) for n, w in enumerate(rows[f]) if w)),
        n_missing,
        voxels.voxel_edge,
        of_courses,
        plan.atlas,
    )
    return mixture, kept | {"derived_frames": named}


def _as_splines(additions: Additions, plan: Plan, observed: Bools) -> AddedSplines | None:
    """What is added is smooth already, so its splines only have to follow it."""
    if not additions.sizes.any():
        return None
    penalty = plan.smoother.fixed_penalty
    if penalty is None:
        edge = plan.meshed.voxel_edge
        penalty = nominal_penalty(FWHM_PER_SD * NARROWEST * edge, edge)
    return as_splines(additions, plan.backend.system(observed), penalty)
