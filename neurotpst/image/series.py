"""Whether the frames of a series are fitted together, and what the files beside it say of that."""

import json
import os
import re
from pathlib import Path
from typing import Any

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
_LARGEST_JSON = 50_000_000


def is_joint(scan: Scan, settings: Settings, kind: str | None) -> bool:
    """Decide, and say why. `settings` are as given; `kind` is a BIDS suffix, "other" or unknown."""
    is_automatic = settings.series == "auto"
    if not scan.is_series or settings.series == "separate":
        return False
    if is_automatic and _asks_for_a_filter(settings):
        return False
    if kind is None and scan.paths:
        kind = kind_of_series(scan.paths[0])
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


def kind_of_series(image: Path) -> str | None:
    """What the files beside it and its name say: "bold", "asl", "dwi" or "pet"."""
    files = files_beside(image)
    sidecars = [path for path in files if path.suffix == ".json"]
    fields = _fields(sidecars[0]) if sidecars else {}
    if len(files) > len(sidecars):
        return "dwi"
    if fields.get("FrameDuration") not in (None, [], "") and fields.get("Modality") != "MR":
        return "pet"
    if named := re.search(r"(?:^|[\W_])(bold|(?:p?c|p)?asl)[\W_]", image.name, re.IGNORECASE):
        return "bold" if named[1].lower() == "bold" else "asl"
    if "ArterialSpinLabelingType" in fields or "PostLabelingDelay" in fields:
        return "asl"
    told = (str(fields.get(key)) for key in ("SeriesDescription", "ProtocolName", "BidsGuess"))
    return "bold" if "TaskName" in fields or re.search("(?i)bold|fmri", " ".join(told)) else None


def files_beside(image: Path) -> list[Path]:
    """The .json and .bval files of the image's name: beside it, or else beside a link's target."""
    for path in (image, image.resolve()):
        stem = re.sub(r"\.\w+(\.(gz|bz2|zst))?$", "", path.name, flags=re.IGNORECASE)
        candidates = [path.with_name(stem + suffix) for suffix in (".json", ".bval", ".bvals")]
        # A link whose content was never fetched still says what kind of image this is.
        if found := [each for each in candidates if os.path.lexists(each)]:
            return found
    return []


def _fields(sidecar: Path) -> dict[str, Any]:
    try:
        if not sidecar.is_file() or sidecar.stat().st_size > _LARGEST_JSON:
            raise ValueError("it is no file of a sidecar's size")
        # A µ in Latin-1 is common, and has no bearing on the keys that are needed.
        raw = sidecar.read_bytes()
        content = json.loads(raw.decode(json.detect_encoding(raw), errors="replace"))
        if not isinstance(content, dict):
            raise ValueError("it holds no JSON object")
    except (OSError, ValueError, RecursionError) as error:
        warn(f"The sidecar {sidecar} cannot be read, and was ignored: {error}.")
        return {}
    return content


def _asks_for_a_filter(settings: Settings) -> bool:
    """These options promise that each frame goes through a linear filter, on its own."""
    is_fixed = settings.fwhm is not None or isinstance(settings.penalty, float)
    return is_fixed or settings.shared_penalty or not settings.adaptive
