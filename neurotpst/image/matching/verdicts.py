"""What the user is told when the labels or the width of --psf do not fit the scan."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.runtime.messages import note, warn
from neurotpst.volume.stages.partial_volume.edges import Reading
from neurotpst.volume.stages.partial_volume.misfit import Misfit

# Labels are mirrored if their mirror image matches better by this share. They keep the head's
# outline, so labels that leave more than the second share unexplained have another fault.
_MIRRORED = 0.04
_MOST_IF_MIRRORED = 0.5
# A margin under the first share is none, and one is to be expected from the second on.
_NO_MARGIN = 0.015
_EXPECTED = 0.025
# Labels may leave this many times their margin of the scan's detail unexplained, within those
# shares. Those that are like their mirror image may leave the third.
_UNEXPLAINED_PER_MARGIN = 2.5
_UNEXPLAINED = 0.025, 0.6
_IF_SYMMETRIC = 0.2
# From this share on, the user is warned.
_POOR = 0.1
# From this share of the voxels in and near the labels on, the unlabelled ones are to blame.
_MOSTLY_UNLABELLED = 0.5
# The edges contradict a stated width if they show one that differs by this factor.
_CONTRADICTED = 1.2


class Margin(NamedTuple):
    """The share by which the labels' mirror image matches the scan worse than they do.

    That has the same outline and other folds, so it matches about as well as another person's
    labels would. `found` is in the scan, and `expected` gives it in the labels' own model.
    """

    found: float
    expected: Callable[[], float]


def check_misfit(misfit: Misfit, margin: Margin | None, title: str) -> None:
    """Refuse the labels with this `title`, or warn of them. Few labels have no `margin`."""
    if margin:
        _refuse_misfit(misfit, margin, title)
    if misfit.broad > _POOR:
        warn(
            f"The segmentation leaves {min(misfit.broad, 1):.0%} of the scan's detail unexplained, "
            "and the correction for partial volume rests on it. Unless the uptake is patchy, check "
            "that it is this person's and labels every tissue."
        )
    elif margin and margin.found < _NO_MARGIN and margin.expected() > _EXPECTED + _NO_MARGIN / 2:
        warn(
            "The segmentation fits the scan no better than its own mirror image does, and the "
            "correction for partial volume rests on it. Check that it is this person's."
        )


def _refuse_misfit(misfit: Misfit, margin: Margin, title: str) -> None:
    """Patchy uptake leaves much unexplained too, but then the labels have a `margin`."""
    worst = max(misfit.broad, misfit.fine)
    leaves = f"leaves {min(worst, 1):.0%} of the scan's detail unexplained"
    if misfit.broad > _POOR and misfit.unlabelled > _MOSTLY_UNLABELLED:
        raise InputError(
            f"{title} {leaves}, so --psf cannot undo the spill by it. Most of what spills into its "
            "labels has none. Label the white matter and the fluid too, and check the registration."
        )
    if margin.found < -_MIRRORED and misfit.broad < _MOST_IF_MIRRORED:
        raise InputError(
            f"{title} fits the scan better with left and right swapped. Check that it is this "
            "person's, and that neither header mirrors its image."
        )
    is_too_much = worst > np.clip(_UNEXPLAINED_PER_MARGIN * margin.found, *_UNEXPLAINED)
    if is_too_much and (worst > _IF_SYMMETRIC or margin.expected() > _EXPECTED):
        is_tied = abs(margin.found) < _POOR
        beside = ", and fits hardly better than its own mirror image" * is_tied
        raise InputError(
            f"{title} {leaves} wherever it is moved{beside}, so --psf cannot undo the spill by it. "
            "Check that it is this person's and no template's, that it labels the white matter "
            "too, and that it is registered to the scan."
        )


def checked_width(reading: Reading, stated: Floats | None) -> Floats:
    """Return the (3,) FWHM that is to be used, and say what the edges' `reading` shows."""
    found = reading.fwhm.mean()
    if stated is None:
        note(f"The tissues' edges show a blur of {found:.1f} mm FWHM.")
        return reading.fwhm
    ratio = stated.mean() / found
    if (reading.is_sure or reading.is_sharp) and not 1 / _CONTRADICTED < ratio < _CONTRADICTED:
        harm = "too much is corrected" if ratio > 1 else "too little is corrected"
        way_out = "Is the scan corrected already?" if reading.is_sharp else "Try --psf auto."
        width = f"{found:.1f} mm FWHM" + " or less" * reading.is_sharp
        warn(
            f"The tissues' edges show a blur of {width}, and --psf states {stated.mean():.3g}. "
            f"The stated width was used, so {harm}. {way_out}"
        )
    return stated
