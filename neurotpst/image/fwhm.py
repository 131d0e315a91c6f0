"""What `--fwhm` asks of the fitter: nothing, one width, or a width for each voxel axis."""

from dataclasses import replace
from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.image.inputs import Inputs
from neurotpst.options import Settings
from neurotpst.runtime.messages import note
from neurotpst.volume.amount.axes import TOLERANCE, match_widths
from neurotpst.volume.fitter import VolumeFitter


def match_fwhm(fitter: VolumeFitter, inputs: Inputs, settings: Settings) -> dict[str, Any]:
    """Set the `fitter` to the width, if one was given. Returns any entries for the sidecar."""
    fwhm = settings.fwhm
    if isinstance(fwhm, tuple):
        return {"fwhm_by_axis_mm": _match_by_axis(fitter, inputs, np.array(fwhm)).round(2)}
    if fwhm == 0:
        fitter.recipe = replace(fitter.recipe, penalty=0.0, keeps_input=True)
        if inputs.guide is not None or settings.series == "joint":
            note("--fwhm 0 smooths nothing, so neither a guide nor a joint fit was used.")
    elif fwhm is not None:
        fitter.recipe = replace(fitter.recipe, penalty=fitter.penalty_of_fwhm(fwhm))
    return {}


def _match_by_axis(fitter: VolumeFitter, inputs: Inputs, widths: Floats) -> Floats:
    """The widths that were reached. Both are along the stored axes."""
    system = fitter.smoother.system(np.ones(inputs.n_voxels, bool))
    match = match_widths(fitter.meshed, system, widths[list(inputs.scan.axes)])
    reached = match.widths[np.argsort(inputs.scan.axes)]
    if match.miss > TOLERANCE:
        asked, nearest = (" ".join(f"{w:.3g}" for w in each) for each in (widths, reached))
        raise InputError(
            f"The spline cannot match --fwhm {asked} within {TOLERANCE:.0%} on this mask and mesh. "
            f"Its limit is {nearest} mm, a ratio of {reached.max() / reached.min():.1f}. Give "
            "widths that are closer together and smaller than the mask, or one width."
        )
    fitter.smoother.steer(match.tensors)
    fitter.recipe = replace(fitter.recipe, penalty=match.penalty)
    return reached
