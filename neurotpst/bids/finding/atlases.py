"""What --atlas means in a cohort: each image's own segmentation, or one file for them all."""

import re
from pathlib import Path
from typing import Any

from neurotpst.bids.finding.images import Image
from neurotpst.bids.finding.partners import is_individual, space_of
from neurotpst.bids.names import OF_A_SEGMENTATION, Name
from neurotpst.errors import InputError
from neurotpst.runtime.messages import warn


def segmentation_named(atlas: Any) -> dict[str, str]:
    """Return the entities that --atlas gives, as in atlas-NAME_scale-N; none for a file."""
    pair = rf"(?:{'|'.join(OF_A_SEGMENTATION)})-[A-Za-z0-9+]+"
    is_named = isinstance(atlas, str) and re.fullmatch(rf"{pair}(_{pair})*", atlas)
    return Name.parse(f"{atlas}_dseg").entities if is_named else {}


def check_atlas(atlas: str | None, images: list[Image]) -> None:
    """Refuse a segmentation that no image has, and warn of a file that cannot fit them all."""
    if atlas is None:
        return
    if segmentation_named(atlas):
        if not any(image.segmentations for image in images):
            raise InputError(
                f"No image has a {atlas}_dseg in its own space. Check the name and --derivatives. "
                "One in a subject's anat folder that names no space fits only space-T1w."
            )
        return
    names, own = [image.file.name for image in images], Name.parse(Path(atlas).name)
    spaces = {space_of(name) for name in [*names, *[own] * ("space" in own.entities)]}
    subjects = {name.entities.get("sub") for name in [*names, *[own] * ("sub" in own.entities)]}
    start = f"The atlas {Path(atlas).name} cannot be right for every image:"
    if len(spaces) > 1:
        listed = ", ".join(sorted(space[0] if space else "the scanner's" for space in spaces))
        warn(f"{start} the spaces differ ({listed}). Give --space-label, or --atlas seg-NAME.")
    elif len(subjects) > 1 and (is_individual(*spaces) or "sub" in own.entities):
        warn(f"{start} each subject's head lies otherwise. Give --atlas seg-NAME for their own.")
