"""From the settings to the estimator's own terms: the method of the fit, and the stages around it.

A stage is imported only if it is asked for, so that the command starts quickly.
"""

from collections.abc import Iterator

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.image.inputs import Inputs
from neurotpst.image.meshing import requested_mesh
from neurotpst.metadata.sidecar import Sidecar
from neurotpst.options import Settings
from neurotpst.runtime.messages import note
from neurotpst.volume.assessment import NoiseWidths
from neurotpst.volume.backends.form import SplineForm
from neurotpst.volume.errors.bootstrap import Bootstrap
from neurotpst.volume.fit.method import Method
from neurotpst.volume.smoothers.interface import Amount
from neurotpst.volume.smoothers.linear import ChosenPenalty, GivenPenalty
from neurotpst.volume.smoothers.steered import Steered
from neurotpst.volume.smoothers.unsmoothed import Unsmoothed
from neurotpst.volume.smoothers.widths import OneWidth, ThreeWidths
from neurotpst.volume.stages.interface import Stage
from neurotpst.volume.stages.wild import WildVoxels
from neurotpst.volume.stages.working_grid.stage import WorkingGrid


def method_of(given: Settings, inputs: Inputs, sidecar: Sidecar) -> Method:
    """Return how each image is fitted, by the settings as they were `given`."""
    settings = given.resolved()
    if settings.fwhm == 0 and (inputs.guide or settings.series == "joint"):
        note("--fwhm 0 smooths nothing, so neither a guide nor a joint fit was used.")
    widths = (settings.noise_fwhm, sidecar.filter_fwhm)
    return Method(
        SplineForm(*settings.spline, requested_mesh(inputs, settings)),
        _amount(settings, inputs),
        settings.strength,
        NoiseWidths(*(None if fwhm is None else _along_arrays(fwhm, inputs) for fwhm in widths)),
        Bootstrap(settings.n_bootstrap, settings.random_state) if settings.n_bootstrap else None,
        given.series_mode,
        settings.tile_size,
    )


def stages_of(settings: Settings, inputs: Inputs, method: Method) -> Iterator[Stage]:
    """Yield the stages of a run with these resolved `settings`, from the outermost inwards."""
    if found := inputs.tissues:
        from neurotpst.image.matching.tissues import tissues_of
        from neurotpst.volume.stages.partial_volume.stage import PartialVolume

        tissues = tissues_of(
            inputs.reader, found.gaps, inputs.mask, found.segmentation, found.fwhm, inputs.atlas
        )
        yield PartialVolume(tissues, found.entries, method.bootstrap)
    if settings.rician:
        from neurotpst.volume.stages.rician import RicianFloor

        yield RicianFloor(settings.rician)
    if inputs.atlas and not settings.psf:
        from neurotpst.volume.stages.regional.stage import BestRegionalMeans

        yield BestRegionalMeans()
    if settings.non_negative:
        from neurotpst.volume.stages.non_negative.stage import NonNegative

        yield NonNegative()
    if settings.fwhm == 0:
        return
    if settings.adaptive and method.form.is_default:
        yield WorkingGrid()
    yield WildVoxels(are_set_aside=settings.adaptive)
    if inputs.guide:
        from neurotpst.volume.stages.guide.stage import Guided

        yield Guided(inputs.guide)


def _amount(settings: Settings, inputs: Inputs) -> Amount:
    if isinstance(settings.fwhm, tuple):
        return ThreeWidths(_along_arrays(settings.fwhm, inputs))
    if settings.fwhm is not None:
        return OneWidth(settings.fwhm) if settings.fwhm else Unsmoothed()
    if isinstance(settings.penalty, float):
        return GivenPenalty(settings.penalty)
    criterion = str(settings.penalty)
    if settings.adaptive:
        return Steered(criterion, settings.random_state)
    return ChosenPenalty(criterion, settings.random_state, settings.shared_penalty)


def _along_arrays(widths: tuple[float, ...], inputs: Inputs) -> Floats:
    """Three widths go from the file's axes to the arrays'."""
    return np.array(widths)[list(inputs.scan.axes)]
