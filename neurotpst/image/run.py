"""A run: from images and settings, down to arrays and the estimator, and back."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import ConvergenceError
from neurotpst.estimate.bootstrap import interval
from neurotpst.image.inputs import Inputs, load_inputs
from neurotpst.image.mesh_choice import planned
from neurotpst.image.recipe import is_joint, settled
from neurotpst.image.regions import Regions
from neurotpst.image.result import DenoiseResult
from neurotpst.imagefiles.sidecar import Sidecar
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
from neurotpst.volume.assessment import Assessment, Evidence
from neurotpst.volume.fitter import Task, VolumeFit, VolumeFitter
from neurotpst.volume.rician import without_floor
from neurotpst.volume.series.frames import fit_frames
from neurotpst.volume.series.grouping import Group, groups_of_repeats
from neurotpst.volume.series.joint import fit_jointly
from neurotpst.volume.series.repeats import fit_repeats
from neurotpst.volume.smoother import Smoother

# In a smaller mask an image shows no spectrum, and a sidecar's filter cuts the error by up to a
# third. In a larger one it gains nothing, and loses up to a tenth on a resampled scan.
_FEWEST_TO_SHOW_NOISE = 3000


def run(img: Any, given: Settings, sidecar: Sidecar | None = None) -> DenoiseResult:
    """Denoise `img` with the `given` settings. Without a `sidecar`, the one beside it is read."""
    with (
        shown(given.verbose > 0),
        messages.collect() as said,
        threads(given.n_jobs),
        connect(given.scheduler) as workers,
    ):
        inputs = load_inputs(img, given.resolved())
        sidecar = sidecar or _sidecar_of(img, inputs)
        if inputs.atlas:
            inputs = replace(inputs, frame_times=sidecar.frame_times(inputs.n_frames))
        if sidecar.filter_fwhm and inputs.n_voxels < _FEWEST_TO_SHOW_NOISE:
            given = replace(given, noise_fwhm=sidecar.filter_fwhm)
        resolved = given.resolved()
        jointly = given.fwhm != 0 and is_joint(inputs.scan, given, sidecar.kind)
        meshed, assessed = planned(inputs, resolved)
        tiling = None if resolved.tile_size is None else (resolved.tile_size, workers)
        fitter, matched = settled(inputs, Smoother(meshed, *resolved.spline, tiling), resolved)
        # Frames and components go to the workers whole, unless their tiles do.
        whole = Workers() if tiling else workers
        if jointly:
            frames = ((frame.values, frame.evidence) for frame in inputs.frames())
            joint = fit_jointly(fitter, frames, inputs.n_frames, whole)
        else:
            joint = None
        groups = [] if jointly else _repeats(inputs, given, sidecar, meshed)
        fits = joint.frames() if joint else _apart(inputs, fitter, assessed, groups, whole)
        if n_coils := resolved.rician:
            fits = without_floor(list(fits), meshed, n_coils, inputs.atlas)
        gathered, counts = beside(
            partial(_gather, fits, inputs, resolved),
            partial(spline_counts, meshed, resolved.spline[0]),
        )
        maps, regions, records = gathered
        description = _description(inputs, meshed, resolved, counts, records) | matched
        if joint is not None:
            maps["components"] = joint.images
            if (widths := joint.mixture.fits[0].widths) is not None:
                maps["widths"] = widths
            description["series"] = {"fit": "joint", **joint.describe()}
        elif inputs.scan.is_series:
            description["series"] = {"fit": "separate"}
            if groups:
                description["series"]["repeats"] = [
                    {"frames": g.frames, "alternate": g.alternate} for g in groups
                ]
        parts = maps.pop("spline").T, maps.get("guide")
        make_spline = partial(_spline, inputs, meshed, resolved, *parts)
        return DenoiseResult(inputs, resolved, maps, regions, description, make_spline, said)


def _repeats(inputs: Inputs, given: Settings, sidecar: Sidecar, meshed: MeshedMask) -> list[Group]:
    if not (inputs.scan.is_series and given.series == "auto" and given.resolved().adaptive):
        return []
    frames, design = (frame.values for frame in inputs.frames()), sidecar.design(inputs.n_frames)
    return groups_of_repeats(frames, meshed, design, sidecar.kind == "asl")


def _apart(
    inputs: Inputs,
    fitter: VolumeFitter,
    assessed: Assessment | None,
    groups: list[Group],
    workers: Workers,
) -> Iterator[VolumeFit]:
    def frames() -> Iterator[tuple[Floats, Evidence]]:
        return ((frame.values, frame.evidence) for frame in inputs.frames())

    if groups:
        return fit_repeats(fitter, frames, groups, workers)
    tasks = (Task(*frame, number, assessed) for number, frame in enumerate(frames()))
    return fit_frames(fitter, tasks, workers)


def _sidecar_of(img: Any, inputs: Inputs) -> Sidecar:
    """What lies beside one image of a list says nothing of how the others belong with it."""
    is_needed = inputs.scan.is_series or inputs.atlas
    if is_needed and inputs.scan.paths and not isinstance(img, list | tuple):
        return Sidecar.beside(inputs.scan.paths[0])
    return Sidecar(None, {})


def _gather(
    fits: Iterator[VolumeFit], inputs: Inputs, settings: Settings
) -> tuple[dict[str, Floats], Regions | None, list[dict[str, Any]]]:
    """The maps and the coefficients with a row for each frame, the regions, and the records."""
    stacks: dict[str, Floats] = {}
    records, regional, brightest = [], [], -np.inf
    for number, fit in enumerate(fits):
        vectors = {"fit": fit.fitted, "spline": fit.coefficients, "noise": fit.noise_sd}
        vectors |= {} if fit.term is None else {"guide": fit.term}
        if errors := fit.errors:
            vectors["se"] = errors.se
            regional += [errors.regional] if errors.regional else []
            if level := settings.confidence:
                reach = errors.se * errors.widening
                vectors |= interval(fit.fitted, reach, level, settings.non_negative)
        for name, vector in vectors.items():
            if not np.isfinite(vector).all():
                raise ConvergenceError(
                    f"The result ({name}, frame {number}) is not finite in every voxel, so nothing "
                    "was written. Check the image for extreme values, or try --no-adaptive."
                )
            if name not in stacks:
                stacks[name] = np.zeros((inputs.n_frames, len(vector)), np.float32)
            stacks[name][number] = vector
        records.append(fit.record)
        # The report shows the brightest frame alone.
        if fit.widths is not None and (mean := fit.fitted.mean(dtype=float)) > brightest:
            brightest, stacks["widths"] = mean, fit.widths
        if inputs.scan.is_series:
            messages.progress("Frames", number + 1, inputs.n_frames)
    atlas = inputs.atlas
    regions = Regions.of(atlas, inputs, settings, stacks["fit"], regional) if atlas else None
    return stacks, regions, records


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
