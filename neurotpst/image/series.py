"""Whether the frames of a series are fitted together, and what the files beside it say of that."""

import json
import os
import re
from pathlib import Path

from neurotpst.imagefiles.scan import Scan
from neurotpst.options import Settings
from neurotpst.runtime.messages import note, warn

# With fewer frames, none is left over to show the noise.
FEWEST_FRAMES = 5
_KINDS = {"pet": "dynamic PET", "dwi": "diffusion MRI"}
_LARGEST_JSON = 50_000_000


def is_joint(scan: Scan, settings: Settings, kind: str | None) -> bool:
    """Decide, and say why. `settings` are as given; `kind` is "pet", "dwi", "other" or unknown."""
    if not scan.is_series or settings.series != "auto":
        return scan.is_series and settings.series == "joint"
    if _asks_for_a_filter(settings):
        return False
    if kind is None and scan.paths:
        kind = kind_of_series(scan.paths[0])
    if kind not in _KINDS:
        note(
            "The frames were fitted separately, since nothing says that they are dynamic PET or "
            "diffusion MRI. If they are, --series joint removes far more noise."
        )
        return False
    if scan.n_frames < FEWEST_FRAMES:
        note(
            f"The frames were fitted separately, since there are fewer than {FEWEST_FRAMES}. "
            "--series joint fits them together."
        )
        return False
    note(f"The frames are {_KINDS[kind]}, so they were fitted jointly (see --series).")
    return True


def kind_of_series(image: Path) -> str | None:
    """What the files beside it say: "dwi" for a .bval, and "pet" for a FrameDuration."""
    files = files_beside(image)
    sidecars = [path for path in files if path.suffix == ".json"]
    is_pet = bool(sidecars) and _describes_pet(sidecars[0])
    return "dwi" if len(files) > len(sidecars) else "pet" if is_pet else None


def files_beside(image: Path) -> list[Path]:
    """The .json and .bval files of the image's name: beside it, or else beside a link's target."""
    for path in (image, image.resolve()):
        stem = re.sub(r"\.\w+(\.(gz|bz2|zst))?$", "", path.name, flags=re.IGNORECASE)
        candidates = [path.with_name(stem + suffix) for suffix in (".json", ".bval", ".bvals")]
        # A link whose content was never fetched still says what kind of image this is.
        if found := [each for each in candidates if os.path.lexists(each)]:
            return found
    return []


def _describes_pet(sidecar: Path) -> bool:
    try:
        if not sidecar.is_file() or sidecar.stat().st_size > _LARGEST_JSON:
            raise ValueError("it is no file of a sidecar's size")
        # A µ in Latin-1 is common, and has no bearing on the one key that is needed.
        raw = sidecar.read_bytes()
        content = json.loads(raw.decode(json.detect_encoding(raw), errors="replace"))
        if not isinstance(content, dict):
            raise ValueError("it holds no JSON object")
    except (OSError, ValueError, RecursionError) as error:
        warn(f"The sidecar {sidecar} cannot be read, and was ignored: {error}.")
        return False
    return content.get("FrameDuration") not in (None, [], "") and content.get("Modality") != "MR"


def _asks_for_a_filter(settings: Settings) -> bool:
    """These options promise that each frame goes through a linear filter, on its own."""
    is_fixed = settings.fwhm is not None or isinstance(settings.penalty, float)
    return is_fixed or settings.shared_penalty or not settings.adaptive
