"""What --atlas and --labels mean in a cohort: each image's own dseg, or one file for them all."""

import re
from pathlib import Path
from typing import Any

from neurotpst.bids.finding.images import Image
from neurotpst.bids.finding.partners import is_individual, space_of
from neurotpst.bids.names import OF_A_SEGMENTATION, Name
from neurotpst.errors import InputError
from neurotpst.options import OPTIONS
from neurotpst.runtime.messages import warn

_ROLES = {"atlas_img": "atlas", "labels_img": "segmentation"}


def segmentation_named(atlas: Any) -> dict[str, str]:
    """Return the entities that an option gives, as in atlas-NAME_scale-N; none for a file."""
    pair = rf"(?:{'|'.join(OF_A_SEGMENTATION)})-[A-Za-z0-9+]+"
    is_named = isinstance(atlas, str) and re.fullmatch(rf"{pair}(_{pair})*", atlas)
    return Name.parse(f"{atlas}_dseg").entities if is_named else {}


def own_segmentations(options: dict[str, Any]) -> dict[str, dict[str, str]]:
    """Return the entities that each of the `options` names, if it asks for each image's own."""
    return {
        name: segmentation
        for name in _ROLES
        if (segmentation := segmentation_named(options.get(name)))
    }


def check_segmentations(options: dict[str, Any], images: list[Image]) -> None:
    """Refuse a segmentation that no image has, and warn of a file that cannot fit them all."""
    for name, value in options.items():
        if name not in _ROLES:
            continue
        if not segmentation_named(value):
            _check_file(value, name, images)
        elif not any(image.segmentations[name] for image in images):
            raise InputError(
                f"No image has a {value}_dseg in its own space. Check the name and --derivatives. "
                "One in a subject's anat folder that names no space fits only space-T1w."
            )


def _check_file(path: str, option: str, images: list[Image]) -> None:
    names = [image.file.name for image in images]
    atlas_name = Name.parse(Path(path).name)
    spaces = {space_of(name) for name in names}
    if "space" in atlas_name.entities:
        spaces.add(space_of(atlas_name))
    subjects = {name.entities.get("sub") for name in names}
    if "sub" in atlas_name.entities:
        subjects.add(atlas_name.entities["sub"])
    start = f"The {_ROLES[option]} {Path(path).name} cannot be right for every image:"
    flag = OPTIONS[option].flag
    if len(spaces) > 1:
        listed = ", ".join(sorted(space[0] if space else "the scanner's" for space in spaces))
        warn(f"{start} the spaces differ ({listed}). Give --space-label, or {flag} seg-NAME.")
    elif len(subjects) > 1 and (is_individual(*spaces) or "sub" in atlas_name.entities):
        warn(f"{start} each subject's head lies otherwise. Give {flag} seg-NAME for their own.")
