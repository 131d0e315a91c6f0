"""How the frames of a series are fitted: jointly, as repeats, or each alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from neurotpst.arrays import Floats
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import note, warn
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.plan import Plan
from neurotpst.volume.request import Frames
from neurotpst.volume.series.grouping import groups_of_repeats
from neurotpst.volume.series.joint import fit_jointly
from neurotpst.volume.series.repeats import fit_repeats

_JOINT_KINDS = {"pet": "dynamic PET", "dwi": "diffusion MRI"}
_HARMED_KINDS = {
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


class SeriesFit(NamedTuple):
    """The frames' `fits` in order, the sidecar's `entries`, and `maps` for the report."""

    fits: Iterator[FrameFit]
    entries: dict[str, Any]
    maps: dict[str, Floats]


def fit_series(plan: Plan, frames: Frames, workers: Workers) -> SeriesFit:
    """Fit the `frames` in the way that suits them."""
    request = plan.request
    jointly = not request.keeps_input and is_joint(request.series, frames.kind, request.is_filter)
    if jointly and (joint := fit_jointly(plan, frames, workers)):
        widths = joint.mixture.fits[0].widths
        maps = {"components": joint.images} | ({} if widths is None else {"widths": widths})
        return SeriesFit(joint.frames(), {"series": {"fit": "joint", **joint.describe()}}, maps)
    may_share = request.series == "auto" and request.adaptive and not jointly
    groups = groups_of_repeats(frames, plan.meshed) if may_share else []
    repeats = [{"frames": group.frames, "alternate": group.alternate} for group in groups]
    entry = {"fit": "separate", **({"repeats": repeats} if repeats else {})}
    return SeriesFit(fit_repeats(plan, frames, groups, workers), {"series": entry}, {})


def is_joint(asked: str, kind: str | None, is_filter: bool) -> bool:
    """Decide on a joint fit, and say why. `asked` is the value of `--series`."""
    is_automatic = asked == "auto"
    if asked == "separate" or (is_automatic and is_filter):
        return False
    if kind in _HARMED_KINDS:
        name, harm = _HARMED_KINDS[kind]
        if is_automatic:
            note(f"The frames are {name}, so they were not mixed in time.")
        else:
            warn(f"The frames are {name}, and a joint fit {harm}. Leave out --series joint.")
    elif is_automatic and kind in _JOINT_KINDS:
        note(f"The frames are {_JOINT_KINDS[kind]}, so they were fitted jointly (see --series).")
    elif is_automatic:
        note(
            "The frames were not mixed in time, since nothing says that they are dynamic PET or "
            "diffusion MRI. If they are, --series joint removes far more noise."
        )
    return not is_automatic or kind in _JOINT_KINDS
