"""A run: load the images, hand their arrays to the estimator, and wrap what it returns."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from neurotpst.image.inputs import Inputs, load_inputs
from neurotpst.image.meshing import requested_mesh
from neurotpst.image.regions import InputMeans, Regions
from neurotpst.image.result import DenoiseResult
from neurotpst.image.tissues import tissues_of
from neurotpst.imagefiles.sidecar import Sidecar, carried
from neurotpst.mesh.voxels import voxels_of
from neurotpst.options import Settings
from neurotpst.runtime import messages
from neurotpst.runtime.cluster import connect
from neurotpst.runtime.compiled import threads
from neurotpst.runtime.log import shown
from neurotpst.spline.spline import Spline
from neurotpst.spline.support import VoxelSupport
from neurotpst.volume.request import Frames, Request
from neurotpst.volume.run import Estimate, fit_image

# In a smaller mask an image shows no spectrum, and a sidecar's filter cuts the error by up to a
# third. In a larger one it gains nothing, and loses up to a tenth on a resampled scan.
_FEWEST_TO_SHOW_NOISE = 3000


def run(
    img: Any, given: Settings, sidecar: Sidecar | None = None, *, outlives_input: bool = False
) -> DenoiseResult:
    """Denoise `img` with the `given` settings. Without a `sidecar`, the one beside it is read.

    Unless the result `outlives_input`, saving a series may read that again, which spares memory.
    """
    with (
        shown(given.verbose > 0),
        messages.collect() as said,
        threads(given.n_jobs),
        connect(given.scheduler) as workers,
    ):
        settings = given.resolved()
        inputs = load_inputs(img, settings)
        sidecar = sidecar or _sidecar_of(img, inputs)
        times = sidecar.frame_times(inputs.n_frames) if inputs.atlas else None
        inputs = replace(inputs, frame_times=times, fields=carried(sidecar.fields))
        if outlives_input and inputs.scan.is_series and settings.outside == "keep":
            inputs = inputs.holding_outside()
        before = inputs.atlas and InputMeans.of(inputs.atlas, inputs)
        if sidecar.filter_fwhm and inputs.n_voxels < _FEWEST_TO_SHOW_NOISE:
            given = replace(given, noise_fwhm=sidecar.filter_fwhm)
        voxels = voxels_of(inputs.mask, inputs.labels, inputs.scan.grid)
        frames, request = _frames(inputs, sidecar), _request(inputs, given)
        estimate = fit_image(voxels, frames, request, workers, tissues_of(inputs, given))

        settings, maps, regions = given.resolved(), estimate.maps, None
        if inputs.atlas and before:
            if (after := estimate.uptake) is None:
                after = np.array([inputs.atlas.atlas.means(values) for values in maps["fit"]])
            regions = Regions.of(inputs.atlas, inputs, settings, before, after, estimate.regional)
        make_spline = partial(_spline, estimate, inputs, settings)
        return DenoiseResult(inputs, settings, maps, regions, estimate.record, make_spline, said)


def _sidecar_of(img: Any, inputs: Inputs) -> Sidecar:
    """What lies beside one image of a list says nothing of how the others belong with it."""
    if inputs.scan.paths and not isinstance(img, list | tuple):
        return Sidecar.beside(inputs.scan.paths[0], inputs.scan.is_series)
    return Sidecar(None, {})


def _frames(inputs: Inputs, sidecar: Sidecar) -> Frames:
    is_series = inputs.scan.is_series
    return Frames(
        lambda: ((frame.values, frame.evidence) for frame in inputs.frames()),
        inputs.n_frames,
        is_series,
        sidecar.kind,
        sidecar.design(inputs.n_frames) if is_series else None,
    )


def _request(inputs: Inputs, given: Settings) -> Request:
    """The settings as plain values. Three widths go from the file's axes to the arrays'."""
    settings, axes = given.resolved(), list(inputs.scan.axes)
    fwhm, noise_fwhm, (degree, smoothness) = settings.fwhm, settings.noise_fwhm, settings.spline
    return Request(
        fwhm=np.array(fwhm)[axes] if isinstance(fwhm, tuple) else fwhm,
        penalty=settings.penalty,
        strength=settings.strength,
        adaptive=settings.adaptive,
        is_filter=given.asks_for_a_filter,
        shared_penalty=settings.shared_penalty,
        series=settings.series,
        anatomy=inputs.guide,
        non_negative=settings.non_negative,
        n_coils=settings.rician,
        noise_fwhm=None if noise_fwhm is None else np.array(noise_fwhm)[axes],
        n_bootstrap=settings.n_bootstrap,
        confidence=settings.confidence,
        seed=settings.random_state,
        atlas=inputs.atlas.atlas if inputs.atlas else None,
        degree=degree,
        smoothness=smoothness,
        mesh=requested_mesh(inputs, settings),
        tile_size=settings.tile_size,
        stored_axes=np.argsort(axes).tolist(),
    )


def _spline(estimate: Estimate, inputs: Inputs, settings: Settings) -> Spline:
    (degree, smoothness), meshed, scan = settings.spline, estimate.meshed, inputs.scan
    coefficients, terms = estimate.coefficients(), estimate.maps.get("guide")
    owners = meshed.located.tetrahedra if meshed.has_copies else None
    support = VoxelSupport(scan.grid, inputs.mask, owners, scan.layout.to_bytes())
    columns = coefficients if scan.is_series else coefficients[:, 0]
    term = None if terms is None else terms.T if scan.is_series else terms[0]
    return Spline(meshed.mesh, degree, columns, smoothness, support, term)
