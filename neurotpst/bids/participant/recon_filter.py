"""The width of the noise, from the reconstruction filter that a PET sidecar names.

BIDS lets ReconFilterType be a string or a list of them, and ReconFilterSize, the FWHM in mm, a
number or a list. It does not say whether several filters act in turn or along different axes.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from neurotpst.errors import InputError
from neurotpst.options import OPTIONS

# Words that say nothing against a Gaussian in three dimensions, with or without spaces between.
_PADDING = "xyz|filter(ed|ing)?|post|smooth(ed|ing)?|kernel|isotropic|recon(struction)?|mm|fwhm|d"


class NoiseWidth(NamedTuple):
    """`fwhm` in mm along the voxel axes, or None to estimate it; and the `reason`, in words."""

    fwhm: tuple[float, float, float] | None
    reason: str


def noise_width(sidecar: Mapping[str, Any], entities: Mapping[str, str]) -> NoiseWidth:
    """What a PET image's sidecar and entities tell of its noise."""
    kinds, sizes = _filters(sidecar)
    if not kinds:
        return _estimated("the sidecar names no reconstruction filter")
    if not all(map(_is_gaussian, kinds)):
        return _estimated(f"the reconstruction filter {', '.join(kinds)} is not Gaussian")
    if len(kinds) > 1:
        return _estimated("the sidecar does not say how its several filters combine")
    widths = _widths(sizes)
    if widths is None or str(sidecar.get("ReconFilterSizeUnits", "mm")).strip().lower() != "mm":
        return _estimated("ReconFilterSize is not one width or three, in mm")
    if "pvc" in entities:
        return _estimated("partial-volume correction has changed the reconstruction's noise")
    if "space" in entities and len(set(widths)) > 1:
        return _estimated("the filter's axes are not those of the resampled image")
    resampled = "space" in entities or "desc" in entities
    caveat = ", to which any resampling has added" if resampled else ""
    return NoiseWidth(widths, f"ReconFilterSize of the Gaussian reconstruction filter{caveat}")


def _estimated(because: str) -> NoiseWidth:
    # Even with no filter the noise of a reconstruction need not be white.
    return NoiseWidth(None, f"Estimated from the image, because {because}")


def _filters(sidecar: Mapping[str, Any]) -> tuple[list[str], list[Any]]:
    """The kinds and the sizes, without those of a filter called "none"."""
    kinds = [str(kind).strip() for kind in _listed(sidecar.get("ReconFilterType"))]
    sizes = _listed(sidecar.get("ReconFilterSize"))
    real = [i for i, kind in enumerate(kinds) if kind.lower() not in ("none", "n/a", "")]
    return [kinds[i] for i in real], [sizes[i] for i in real] if len(sizes) == len(kinds) else sizes


def _is_gaussian(kind: str) -> bool:
    """Also as scanners write it, such as "XYZ Gauss2.00" or "GaussianXYZ".

    Not "Gaussian + Hann", and not "GaussianXY", which leaves the third axis out.
    """
    letters = re.sub(r"[^a-z]+", "", kind.lower())
    return bool(re.fullmatch(rf"({_PADDING})*(gauss(ian)?({_PADDING})*)+", letters))


def _widths(sizes: list[Any]) -> tuple[float, float, float] | None:
    sizes = [size.strip().removesuffix("mm") if isinstance(size, str) else size for size in sizes]
    if len(sizes) == 2 and sizes[0] == sizes[1]:
        sizes = sizes[:1]
    try:
        widths: tuple[float, float, float] = OPTIONS["noise_fwhm"].parse(sizes)
    except InputError:
        return None
    return widths if any(widths) else None


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
