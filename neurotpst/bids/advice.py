"""A run's notes and warnings, reworded to advise only what a user of the App can do."""

import re

from neurotpst.options import OPTIONS

# A replicate and a reference belong to one image, and an option here holds for every image.
NOT_OFFERED = ("replicate_img", "reference_img")

_FLAGS = "|".join(str(OPTIONS[name].flag) for name in NOT_OFFERED)
_AS_ALTERNATIVE = re.compile(rf",? or (with )?({_FLAGS})\b|({_FLAGS}),? or ")
_CHECK_WIDTH = "Check --noise-fwhm"
_CHECK_SIDECAR = "Check ReconFilterSize in the sidecar, or give --ignore-recon-filter."


def reworded(messages: list[str], *, width_is_sidecars: bool) -> list[str]:
    """`width_is_sidecars` says that the App, and not the user, gave the noise's width."""
    return [text for message in messages if (text := _reworded(message, width_is_sidecars))]


def _reworded(message: str, width_is_sidecars: bool) -> str:
    sentences = re.split(r"(?<=\.) (?=[A-Z])", _AS_ALTERNATIVE.sub("", message))
    return " ".join(
        _CHECK_SIDECAR if width_is_sidecars and sentence.startswith(_CHECK_WIDTH) else sentence
        for sentence in sentences
        if not re.search(rf"({_FLAGS})\b", sentence)
    )
