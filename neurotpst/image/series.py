"""Whether the frames of a series are fitted together."""

from neurotpst.imagefiles.scan import Scan
from neurotpst.options import Settings
from neurotpst.runtime.messages import note, warn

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
            note(f"The frames are {name}, so they were fitted separately.")
        else:
            warn(f"The frames are {name}, and a joint fit {harm}. Leave out --series joint.")
    elif is_automatic and kind in _KINDS:
        note(f"The frames are {_KINDS[kind]}, so they were fitted jointly (see --series).")
    elif is_automatic:
        note(
            "The frames were fitted separately, since nothing says that they are dynamic PET or "
            "diffusion MRI. If they are, --series joint removes far more noise."
        )
    return not is_automatic or kind in _KINDS


def _asks_for_a_filter(settings: Settings) -> bool:
    """These options promise that each frame goes through a linear filter, on its own."""
    is_fixed = settings.fwhm is not None or isinstance(settings.penalty, float)
    return is_fixed or settings.shared_penalty or not settings.adaptive
