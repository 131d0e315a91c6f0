"""Choosing the voxels to denoise."""

from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Ints
from neurotpst.errors import InputError
from neurotpst.imagefiles.scan import Scan
from neurotpst.masks.foreground import find_foreground
from neurotpst.masks.given import mask_on_grid
from neurotpst.masks.motion import foreground_of_series
from neurotpst.masks.no_data import unmeasured_zeros
from neurotpst.masks.segmentation import Segmentation
from neurotpst.runtime import limits
from neurotpst.runtime.messages import note, warn

if TYPE_CHECKING:
    from neurotpst.image.matching.registration import Registered


class Mask(NamedTuple):
    """Its `voxels`, and the `paths` that it was read from.

    Its `source` is "auto", "mni152", "labels", "all", or the name of the user's file.
    """

    voxels: Bools
    source: str
    paths: list[Path]


def choose_mask(
    given: Any, scan: Scan, labels: Ints | None, tissues: "Registered | None", find_mask: bool
) -> Mask:
    """Return the checked mask.

    Parameters
    ----------
    given : the setting
    scan : the image
    labels, tissues : those that bound the fit, and those of a correction for partial volume
    find_mask : without it, "auto" is the whole volume, and all zeros are data
    """
    mask = _as_given(given, scan, labels, tissues and tissues.segmentation, find_mask)
    if find_mask:
        gaps = mask.voxels & tissues.gaps if tissues else False
        mask = mask._replace(voxels=_without(gaps | _unmeasured(mask.voxels, scan), mask.voxels))
    _check_mask(mask.voxels, labels, scan)
    return mask


def _as_given(
    source: Any, scan: Scan, labels: Ints | None, tissues: Segmentation | None, find_mask: bool
) -> Mask:
    if not (isinstance(source, str) and source == "auto"):
        mask_scan, mask = mask_on_grid(source, scan)
        name = PurePath(source if isinstance(source, str) else mask_scan.name).name
        return Mask(mask, name, mask_scan.paths)
    if labels is not None:
        note("No mask was given, so the mask is the labelled voxels.")
        return Mask(labels != 0, "labels", [])
    if not find_mask:
        return Mask(np.ones(scan.grid.shape, bool), "all", [])
    mask = foreground_of_series(scan) if scan.is_series else find_foreground(scan.volume())
    found = "the foreground"
    if tissues:
        found = "the foreground with the labels"
        mask = mask | tissues.labelled.reshape(mask.shape)
    if mask.any():
        note(
            f"No mask was given. The automatic one holds {np.count_nonzero(mask):,} voxels, "
            f"{mask.mean():.0%} of the volume. It is {found}, "
            "and no skull-strip: look at it, or give --mask."
        )
    return Mask(mask, "auto", [])


def _unmeasured(mask: Bools, scan: Scan) -> Bools:
    """Return the `mask`'s zeros that stand for no data in every frame."""
    common = None
    for volume in scan.frames():
        if common is not None:
            common &= (volume == 0) | np.isnan(volume)
        elif np.any(abs(volume[mask]) > 0):
            common = unmeasured_zeros(volume, mask)
        if common is not None and not common.any():
            break
    return np.zeros(mask.shape, bool) if common is None else common


def _without(gaps: Bools, mask: Bools) -> Bools:
    if not gaps.any():
        return mask
    note(
        f"{np.count_nonzero(gaps):,} voxels of the mask lie in solid patches of zeros, as beyond "
        "a field of view. They hold no data, so they were left out of the mask."
    )
    return mask & ~gaps


def _check_mask(mask: Bools, labels: Ints | None, scan: Scan) -> None:
    if (count := np.count_nonzero(mask)) > limits.MAX_MASK_VOXELS:
        raise InputError(
            f"The mask of {scan.name} holds {count:,} voxels, and the limit is "
            f"{limits.MAX_MASK_VOXELS:,}. Give a smaller mask, or downsample the image."
        )
    if labels is not None and (unlabelled := np.count_nonzero(labels[mask] == 0)):
        say = warn if unlabelled == count else note
        say(f"{unlabelled:,} of the mask's {count:,} voxels have no label. They form one region.")
