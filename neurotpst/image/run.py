"""A run: from images and settings, down to arrays and the estimator, and back."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.bootstrap import interval
from neurotpst.image.fwhm import match_fwhm
from neurotpst.image.guide import guide_of
from neurotpst.image.inputs import Frame, Inputs, load_inputs
from neurotpst.image.mesh_choice import planned, stated_fwhm
from neurotpst.image.result import DenoiseResult
from neurotpst.image.series import is_joint
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.options import Settings
from neurotpst.runtime import messages
from neurotpst.runtime.cluster import Workers, connect
from neurotpst.runtime.compiled import beside, threads
from neurotpst.runtime.log import shown
from neurotpst.spline.counts import spline_counts
from neurotpst.spline.interpolation import interpolating
from neurotpst.spline.spline import Spline
from neurotpst.spline.support import VoxelSupport
from neurotpst.volume.adaptive.network import WEIGHTS_VERSION
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.fitter import Recipe, VolumeFit, VolumeFitter
from neurotpst.volume.rician import without_floor
from neurotpst.volume.series.frames import Task, fit_frames
from neurotpst.volume.series.joint import JointFit, fit_jointly
from neurotpst.volume.smoother import Smoother

_FRAMES_FOR_SHARED_PENALTY = 12


def run(img: Any, given: Settings, kind: str | None = None) -> DenoiseResult:
    """Denoise `img` with the `given` settings.

    `kind` is a BIDS suffix, or "other", if the caller knows what a series is.
    """
    resolved = given.resolved()
    if isinstance(img, list | tuple):
        # What lies beside one image of a list says nothing of how the others belong with it.
        kind = kind or "other"
    with (
        shown(given.verbose > 0),
        messages.collect() as said,
        threads(given.n_jobs),
        connect(given.scheduler) as workers,
    ):
        inputs = load_inputs(img, resolved)
        jointly = given.fwhm != 0 and is_joint(inputs.scan, given, kind)
        meshed, assessed = planned(inputs, resolved)
        fitter = _fitter(inputs, meshed, resolved, workers)
        matched = match_fwhm(fitter, inputs, resolved)
        # Frames and components go to the workers whole, unless their tiles do.
        whole = workers if resolved.tile_size is None else Workers()
        joint = _joint_fit(inputs, fitter, whole) if jointly else None
        fits = _separate_fits(inputs, fitter, whole, assessed) if joint is None else joint.frames()
        if n_coils := resolved.rician:
            fits = (without_floor(fit, meshed, n_coils, inputs.atlas) for fit in fits)
        (maps, coefficients, records), counts = beside(
            partial(_gather, fits, inputs, resolved),
            partial(spline_counts, meshed, resolved.spline[0]),
        )
        description = _description(inputs, meshed, resolved, counts, records) | matched
        if joint is not None:
            maps["components"] = joint.images
            if (widths := joint.mixture.fits[0].widths) is not None:
                maps["widths"] = widths
            description["series"] = {"fit": "joint", **joint.describe()}
        elif inputs.scan.is_series:
            description["series"] = {"fit": "separate"}
        make_spline = partial(_spline, inputs, meshed, resolved, coefficients, maps.get("guide"))
        return DenoiseResult(inputs, given, maps, description, make_spline, said)


def _fitter(
    inputs: Inputs, meshed: MeshedMask, settings: Settings, workers: Workers
) -> VolumeFitter:
    """The fitter, with whatever the frames have in common settled, but for `--fwhm`."""
    tiling = None if settings.tile_size is None else (settings.tile_size, workers)
    smoother = Smoother(meshed, *settings.spline, tiling)
    recipe = Recipe(
        penalty="gcv" if settings.penalty is None else settings.penalty,
        adaptive=settings.adaptive,
        guide=None if settings.fwhm == 0 else guide_of(inputs),
        noise_fwhm=stated_fwhm(inputs, settings),
        n_bootstrap=settings.n_bootstrap,
        seed=settings.random_state,
        atlas=inputs.atlas,
        non_negative=settings.non_negative,
    )
    fitter = VolumeFitter(smoother, recipe)
    if settings.shared_penalty and inputs.n_frames > 1 and isinstance(settings.penalty, str):
        fitter.recipe = replace(recipe, penalty=_shared_penalty(inputs, fitter))
    return fitter


def _shared_penalty(inputs: Inputs, fitter: VolumeFitter) -> float | str:
    """The median of what frames spread over the series would choose for themselves."""

    def has_signal(frame: Frame) -> bool:
        return bool(np.fmax.reduce(frame.values) > np.fmin.reduce(frame.values))

    step = -(-inputs.n_frames // _FRAMES_FOR_SHARED_PENALTY)
    frames = islice(filter(has_signal, inputs.frames()), 0, None, step)
    choices = [fitter.choose(frame.values, frame.replicate) for frame in frames]
    logs = [np.log(choice.penalty) for choice in choices if choice]
    return float(np.exp(np.median(logs))) if logs else fitter.recipe.penalty


def _joint_fit(inputs: Inputs, fitter: VolumeFitter, workers: Workers) -> JointFit | None:
    frames = ((frame.values, frame.replicate) for frame in inputs.frames())
    return fit_jointly(fitter, frames, inputs.n_frames, workers)


def _separate_fits(
    inputs: Inputs, fitter: VolumeFitter, workers: Workers, assessed: Assessment | None
) -> Iterator[VolumeFit]:
    if assessed is not None:
        return workers.map(_fit_assessed, [(next(inputs.frames()).values, assessed)], fitter)
    frames = (
        Task(frame.values, frame.replicate, number) for number, frame in enumerate(inputs.frames())
    )
    return fit_frames(fitter, frames, workers)


def _fit_assessed(task: tuple[Floats, Assessment], fitter: VolumeFitter) -> VolumeFit:
    return fitter.fit_assessed(*task)


def _gather(
    fits: Iterator[VolumeFit], inputs: Inputs, settings: Settings
) -> tuple[dict[str, Floats], Floats, list[dict[str, Any]]]:
    """The (frames, n) maps, the (n_coefficients, frames) coefficients, and the records."""
    stacks: dict[str, Floats] = {}
    records, brightest = [], -np.inf
    for number, fit in enumerate(fits):
        vectors = {"fit": fit.fitted, "se": fit.se, "spline": fit.coefficients, "guide": fit.term}
        for name, vector in (
            vectors | {"regional_se": fit.regional_se, "noise": fit.noise_sd}
        ).items():
            if vector is not None:
                if name not in stacks:
                    stacks[name] = np.empty((inputs.n_frames, len(vector)), np.float32)
                stacks[name][number] = vector
        records.append(fit.record)
        # The report shows the brightest frame alone.
        if fit.widths is not None and (mean := fit.fitted.mean(dtype=float)) > brightest:
            brightest, stacks["widths"] = mean, fit.widths
        if inputs.scan.is_series:
            messages.progress("Frames", number + 1, inputs.n_frames)
    if settings.confidence is not None:
        stacks |= interval(stacks["fit"], stacks["se"], settings.confidence)
        if settings.non_negative:
            np.maximum(stacks["lower"], 0, out=stacks["lower"])
    coefficients = stacks.pop("spline").T
    return stacks, coefficients, records


def _description(
    inputs: Inputs,
    meshed: MeshedMask,
    settings: Settings,
    mesh: dict[str, Any],
    records: list[dict[str, Any]],
) -> dict[str, Any]:
    """The estimator's part of the sidecar, with a list for each entry of a series."""
    for record in records:
        widths = record["noise_model"]["fwhm_mm"]
        record["noise_model"]["fwhm_mm"] = [widths[axis] for axis in np.argsort(inputs.scan.axes)]
    by_frame = {key: [record[key] for record in records] for key in records[0]}
    if meshed.lattice is not None:
        cells = (meshed.lattice.steps * meshed.grid.voxel_size)[np.argsort(inputs.scan.axes)]
        mesh["cell_size_mm"] = cells.round(3).tolist()
    steering = {
        "weights_version": WEIGHTS_VERSION,
        "roughness": "differences" if meshed.by_differences else "kinks",
    }
    return {
        "mesh": mesh,
        "steering": steering if settings.adaptive else None,
        **(by_frame if inputs.scan.is_series else records[0]),
    }


def _spline(
    inputs: Inputs,
    meshed: MeshedMask,
    settings: Settings,
    coefficients: Floats,
    terms: Floats | None,
) -> Spline:
    degree, smoothness = settings.spline
    # A constrained fit is in Bernstein form already.
    if meshed.by_differences and not settings.non_negative:
        coefficients = interpolating(meshed.mesh, meshed.located, coefficients)
    owners = meshed.located.tetrahedra if meshed.has_copies else None
    support = VoxelSupport(inputs.scan.grid, inputs.mask, owners, inputs.scan.layout.to_bytes())
    columns = coefficients if inputs.scan.is_series else coefficients[:, 0]
    term = None if terms is None else terms.T if inputs.scan.is_series else terms[0]
    return Spline(meshed.mesh, degree, columns, smoothness, support, term)
