"""A run: load the images, hand their arrays to the estimator, and wrap what it returns."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from neurotpst.arrays import RunningMean
from neurotpst.errors import InputError
from neurotpst.image.inputs import Inputs, load_inputs
from neurotpst.image.method import method_of, stages_of
from neurotpst.image.regions import InputMeans, Regions
from neurotpst.image.result import DenoiseResult
from neurotpst.image.window import Window
from neurotpst.imagefiles.scan import Scan, load_scan
from neurotpst.mesh.voxels import voxels_of
from neurotpst.metadata.sidecar import Sidecar, carried
from neurotpst.options import Settings
from neurotpst.runtime import messages
from neurotpst.runtime.cluster import connect
from neurotpst.runtime.compiled import threads
from neurotpst.runtime.log import logged
from neurotpst.spline.spline import Spline
from neurotpst.spline.support import VoxelSupport
from neurotpst.volume.frames import Frames
from neurotpst.volume.gather import Estimate
from neurotpst.volume.run import estimate


def run(
    img: Any, given: Settings, sidecar: Sidecar | None = None, *, outlives_input: bool = False
) -> DenoiseResult:
    """Denoise an image. Every interface comes through here.

    Parameters
    ----------
    img : a path, a nibabel image, or a list of them
    given : the settings, before their defaults are filled in
    sidecar : what is known of the image; by default, what the files beside it say
    outlives_input : without it, saving a series may read the input again, which spares memory

    Returns
    -------
    The result, of which nothing is written yet.
    """
    with (
        logged(given.verbose > 0),
        messages.collect() as said,
        threads(given.n_jobs),
        connect(given.scheduler) as workers,
    ):
        settings = given.resolved()
        opened = load_scan(img, "image")
        sidecar = sidecar or _sidecar_of(img, opened)
        if settings.psf:
            _refuse_if_corrected(opened, sidecar)
        window = Window.of(settings.window, sidecar, opened) if settings.window else None
        inputs = load_inputs(opened, settings, window)
        if window:
            sidecar = replace(sidecar, fields=window.described(sidecar.fields))
        times = sidecar.frame_times(inputs.n_frames) if inputs.atlas else None
        inputs = replace(inputs, frame_times=times, fields=carried(sidecar.fields))
        inputs = _held_and_checked(inputs)
        if outlives_input and inputs.scan.is_series and settings.outside == "keep":
            inputs = inputs.holding_outside()
        before = inputs.atlas and InputMeans.of(inputs.atlas, inputs)
        method = method_of(given, inputs, sidecar)
        stages = list(stages_of(settings, inputs, method))
        if not window:
            inputs = inputs.releasing(opened)
        estimated = estimate(_frames(inputs, sidecar), stages, method, workers)

        regions = None
        if inputs.atlas and before and estimated.regional:
            regions = Regions.of(inputs.atlas, inputs, settings, before, *estimated.regional)
        make_spline = partial(_spline, estimated, inputs, settings)
        return DenoiseResult(inputs, settings, estimated, regions, make_spline, said)


def _sidecar_of(img: Any, scan: Scan) -> Sidecar:
    """What lies beside one image of a list says nothing of how the others belong with it."""
    if scan.paths and not isinstance(img, list | tuple):
        return Sidecar.beside(scan.paths[0], scan.is_series)
    return Sidecar(None, {})


def _refuse_if_corrected(scan: Scan, sidecar: Sidecar) -> None:
    signs = {
        "sidecar": sidecar.is_corrected,
        "name": any(re.search("(^|_)pvc-(?!none_)", path.name) for path in scan.paths),
        "header": scan.is_corrected,
    }
    if sign := next(filter(signs.get, signs), None):
        raise InputError(
            f"{scan.title} is corrected for partial volume already, as its {sign} says. "
            "Leave out --psf, or give the scan as it was before."
        )


def _held_and_checked(inputs: Inputs) -> Inputs:
    """Hold the frames, and check the atlas against their mean unless --psf has placed it."""
    if not inputs.atlas or inputs.tissues:
        return inputs.holding_frames()
    from neurotpst.masks.borders import atlas_offset

    mean = RunningMean()
    held = inputs.holding_frames(mean)
    offset = atlas_offset(inputs.atlas.segmentation, mean.result(), inputs.scan.grid)
    return replace(held, atlas=replace(inputs.atlas, offset_mm=offset))


def _frames(inputs: Inputs, sidecar: Sidecar) -> Frames:
    scan = inputs.scan
    return Frames(
        voxels_of(inputs.mask, inputs.labels, scan.grid),
        lambda: ((frame.values, frame.evidence) for frame in inputs.frames()),
        inputs.n_frames,
        np.argsort(scan.axes).tolist(),
        sidecar.kind,
        sidecar.design(inputs.n_frames) if scan.is_series else None,
        inputs.atlas.atlas if inputs.atlas else None,
    )


def _spline(estimated: Estimate, inputs: Inputs, settings: Settings) -> Spline:
    meshed = estimated.meshed
    scan = inputs.scan
    coefficients = estimated.coefficients()
    remainder = estimated.maps["remainder"].T if "remainder" in estimated.maps else None
    if not scan.is_series:
        coefficients = coefficients[:, 0]
        remainder = None if remainder is None else remainder[:, 0]
    owners = meshed.located.tetrahedra if meshed.has_copies else None
    support = VoxelSupport(scan.grid, inputs.mask, owners, scan.layout.to_bytes())
    degree, smoothness = settings.spline
    return Spline(meshed.mesh, degree, coefficients, smoothness, support, remainder)
