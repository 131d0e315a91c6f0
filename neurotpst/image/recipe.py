"""Settling what the frames have in common: a guide, a penalty, or their whole fit."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, mean_volume
from neurotpst.errors import InputError
from neurotpst.image.inputs import Inputs
from neurotpst.image.mesh_choice import stated_fwhm
from neurotpst.imagefiles.scan import Scan
from neurotpst.mesh.voxels import voxels_of
from neurotpst.options import Settings
from neurotpst.runtime.messages import note, warn
from neurotpst.solve.protocol import smooth
from neurotpst.volume.amount.axes import TOLERANCE, match_widths
from neurotpst.volume.amount.search import chosen_penalty
from neurotpst.volume.assessment import assess
from neurotpst.volume.cells import on_its_lattice
from neurotpst.volume.fitter import VolumeFitter
from neurotpst.volume.guide.model import Guide
from neurotpst.volume.missing import observations
from neurotpst.volume.recipe import Recipe
from neurotpst.volume.smoother import Smoother

_FRAMES_FOR_SHARED_PENALTY = 12
_KINDS = {"pet": "dynamic PET", "dwi": "diffusion MRI"}
_HARMED = {
    "bold": (
        "BOLD",
        "makes their noise dependent, so that an analysis finds far more false positives",
    ),
    "asl": (
        "ASL",
        "can remove the small difference between label and control, which is the perfusion. It "
        "also makes their noise dependent, so that an analysis finds more false positives",
    ),
}


def settled(
    inputs: Inputs, smoother: Smoother, settings: Settings
) -> tuple[VolumeFitter, dict[str, Any]]:
    """The fitter for these resolved `settings`, and any entries for the sidecar."""
    fwhm, entries = settings.fwhm, {}
    recipe = Recipe(
        penalty=0.0 if settings.penalty is None else settings.penalty,
        adaptive=settings.adaptive,
        guide=None if fwhm == 0 else _guide(inputs),
        noise_fwhm=stated_fwhm(inputs, settings),
        n_bootstrap=settings.n_bootstrap,
        seed=settings.random_state,
        atlas=inputs.atlas,
        non_negative=settings.non_negative,
        keeps_input=fwhm == 0,
        strength=settings.strength,
    )
    penalty = recipe.penalty
    if isinstance(fwhm, tuple):
        smoother, penalty, entries["fwhm_by_axis_mm"] = _by_axis(smoother, inputs, np.array(fwhm))
    elif fwhm:
        penalty = _penalty_of_fwhm(smoother, fwhm)
    elif fwhm == 0 and (inputs.guide is not None or settings.series == "joint"):
        note("--fwhm 0 smooths nothing, so neither a guide nor a joint fit was used.")
    elif settings.shared_penalty and inputs.n_frames > 1 and isinstance(penalty, str):
        penalty = _shared_penalty(smoother, inputs, recipe)
    return VolumeFitter(smoother, replace(recipe, penalty=penalty)), entries


def _guide(inputs: Inputs) -> Guide | None:
    """Blurred and moved to match the mean frame."""
    if inputs.guide is None:
        return None
    mean = mean_volume(frame.values for frame in inputs.frames())
    return Guide.of(inputs.guide, voxels_of(inputs.mask, None, inputs.scan.grid), mean)


def _penalty_of_fwhm(smoother: Smoother, fwhm: float) -> float:
    """The one that removes as much white noise as a Gaussian of `fwhm` mm."""
    system = smoother.system(np.ones(smoother.meshed.count, bool))
    penalty = smoother.yardstick.penalty(fwhm, partial(smooth, system, tolerance=2e-3))
    return on_its_lattice(smoother.meshed, penalty) if smoother.degree == 2 else penalty


def _by_axis(smoother: Smoother, inputs: Inputs, widths: Floats) -> tuple[Smoother, float, Floats]:
    """With the penalty, and the widths that they reach. Both widths are along the stored axes."""
    system = smoother.system(np.ones(inputs.n_voxels, bool))
    match = match_widths(smoother.meshed, system, widths[list(inputs.scan.axes)])
    reached = match.widths[np.argsort(inputs.scan.axes)]
    if match.miss > TOLERANCE:
        asked, nearest = (" ".join(f"{w:.3g}" for w in each) for each in (widths, reached))
        raise InputError(
            f"The spline cannot match --fwhm {asked} within {TOLERANCE:.0%} on this mask and mesh. "
            f"Its limit is {nearest} mm, a ratio of {reached.max() / reached.min():.1f}. Give "
            "widths that are closer together and smaller than the mask, or one width."
        )
    return smoother.twin(match.tensors), match.penalty, reached.round(2)


def _shared_penalty(smoother: Smoother, inputs: Inputs, recipe: Recipe) -> float | str:
    """The median of what frames spread over the series would choose for themselves."""
    meshed, logs = smoother.meshed, []
    varying = (f for f in inputs.frames() if np.fmax.reduce(f.values) > np.fmin.reduce(f.values))
    for frame in islice(varying, 0, None, -(-inputs.n_frames // _FRAMES_FOR_SHARED_PENALTY)):
        assessed = assess(meshed, frame.values, frame.evidence, recipe.noise_fwhm, recipe.strength)
        if choice := chosen_penalty(smoother, recipe, observations(meshed, frame.values), assessed):
            logs.append(np.log(choice.penalty))
    return float(np.exp(np.median(logs))) if logs else recipe.penalty


def is_joint(scan: Scan, settings: Settings, kind: str | None) -> bool:
    """Decide, and say why. `settings` are as given; `kind` is a BIDS suffix, if one is known."""
    is_automatic = settings.series == "auto"
    if not scan.is_series or settings.series == "separate":
        return False
    if is_automatic and _asks_for_a_filter(settings):
        return False
    if kind in _HARMED:
        name, harm = _HARMED[kind]
        if is_automatic:
            note(f"The frames are {name}, so they were not mixed in time.")
        else:
            warn(f"The frames are {name}, and a joint fit {harm}. Leave out --series joint.")
    elif is_automatic and kind in _KINDS:
        note(f"The frames are {_KINDS[kind]}, so they were fitted jointly (see --series).")
    elif is_automatic:
        note(
            "The frames were not mixed in time, since nothing says that they are dynamic PET or "
            "diffusion MRI. If they are, --series joint removes far more noise."
        )
    return not is_automatic or kind in _KINDS


def _asks_for_a_filter(settings: Settings) -> bool:
    """These options promise that each frame goes through a linear filter, on its own."""
    is_fixed = settings.fwhm is not None or isinstance(settings.penalty, float)
    return is_fixed or settings.shared_penalty or not settings.adaptive
