"""How the frames of a series are fitted: jointly, as repeats, or each alone."""

from dataclasses import replace

from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import note, warn
from neurotpst.volume.fit.method import Method
from neurotpst.volume.fit.plan import make_plan
from neurotpst.volume.fits import Fits
from neurotpst.volume.frames import Frames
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


def fit_series(frames: Frames, method: Method, workers: Workers) -> Fits:
    """Choose which images are fitted, and put the frames together from their fits.

    Parameters
    ----------
    frames : two or more
    method : how each image is fitted, and whether the frames may be mixed
    workers : where tiles, or else whole images, are solved

    Returns
    -------
    The frames' fits, with the sidecar's entry "series".
    """
    plan = make_plan(frames, method, None, workers)
    jointly = is_joint(method.series, frames.kind)
    if jointly and (joint := fit_jointly(frames, plan, workers)):
        entries = {**plan.entries, "series": {"fit": "joint", **joint.describe()}}
        pictures = {"components": joint.images}
        return replace(plan.fits(joint.frames()), entries=entries, pictures=pictures)
    may_share = method.series == "auto" and plan.smoother.adapts and not jointly
    groups = groups_of_repeats(frames, plan.meshed) if may_share else []
    repeats = [{"frames": group.frames, "alternate": group.alternate} for group in groups]
    entry = {"fit": "separate", **({"repeats": repeats} if repeats else {})}
    fits = plan.fits(fit_repeats(frames, groups, plan, workers))
    return replace(fits, entries={**plan.entries, "series": entry})


def is_joint(asked: str, kind: str | None) -> bool:
    """Decide on a joint fit, and say why. `asked` is "auto", "joint" or "separate"."""
    is_automatic = asked == "auto"
    if asked == "separate":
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
