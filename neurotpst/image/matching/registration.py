"""Matching the segmentation of --psf to the scan: its place and its blur."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints, mean_volume
from neurotpst.errors import InputError
from neurotpst.image.matching.tissues import tissues_of
from neurotpst.image.matching.verdicts import Margin, check_misfit, checked_width
from neurotpst.image.reading import Reader
from neurotpst.imagefiles.scan import Scan
from neurotpst.masks.borders import Borders, rigid
from neurotpst.masks.no_data import zeros_of_no_tissue
from neurotpst.masks.segmentation import Segmentation
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, voxels_of
from neurotpst.noise.measure import noise_of_image
from neurotpst.noise.model import NoiseModel
from neurotpst.options import Settings
from neurotpst.runtime.messages import note, progress, warn
from neurotpst.volume.stages.partial_volume.edges import Reading, read_edges
from neurotpst.volume.stages.partial_volume.misfit import Misfit
from neurotpst.volume.stages.partial_volume.size import check_size
from neurotpst.volume.stages.partial_volume.tissues import USUAL_FWHM, Tissues
from neurotpst.volume.stages.working_grid.choice import working_grid

# As shares of the blur's FWHM: labels are moved from the first distance on, if that is so many
# times chance. The user is warned from the second on.
_WORTH_MOVING = 0.05
_SURE = 4.0
_NEAR = 0.2
_MOST_STEPS = 4
# Fewer labelled voxels than this are quickly read as they are.
_MANY_VOXELS = 800_000
# A search's movement is taken if the borders matched under this share as well before it.
_IMPROVED = 0.9


class Registered(NamedTuple):
    """The `segmentation` after a (4, 4) `movement`, and the sidecar's `entries` on that.

    The scan has a blur of (3,) `fwhm` mm, and its zeros in the `gaps` are no data.
    """

    segmentation: Segmentation
    movement: Floats
    fwhm: Floats
    gaps: Bools
    entries: dict[str, Any]


def registered(labels_scan: Scan, reader: Reader, settings: Settings) -> Registered:
    """Move the tissues of `labels_scan` onto the `reader`'s scan, and find or check its blur."""
    scan = reader.scan
    segmentation = Segmentation.of(labels_scan, scan)
    stated = None if settings.psf == "auto" else np.array(settings.psf)[list(scan.axes)]
    fwhm = np.full(3, USUAL_FWHM) if stated is None else stated

    gaps = zeros_of_no_tissue(scan.mean, segmentation.labelled)

    def tissues_by(laid: Segmentation) -> Tissues:
        return tissues_of(reader, gaps, laid.labelled.reshape(scan.grid.shape), laid, fwhm)

    tissues = tissues_by(segmentation)
    check_size(tissues, 0)
    progress("Matching the labels to the scan")
    # A few small labels would move to whatever is bright nearby.
    borders = Borders.of(segmentation, scan.grid)
    movement = np.eye(4)
    step = None
    if borders:
        step, found = _search(borders, np.where(gaps, np.nan, scan.mean), scan.grid)
    strides = _strides(tissues)
    for _ in range(_MOST_STEPS):
        if step is not None:
            movement = step @ movement
            segmentation = segmentation.moved(step, scan.grid)
            tissues = tissues_by(segmentation)
        pooled, image = tissues.pooled(strides)
        reading = read_edges(pooled, image)
        width = min(reading.fwhm.mean(), USUAL_FWHM)
        if reading.distance < max(_WORTH_MOVING * width, _SURE * reading.chance):
            break
        if not borders:
            _warn_if_off(reading)
            break
        step = rigid(reading.movement * min(width / 2 / reading.distance, 1), reading.centre)

    if stated is None and not reading.is_sure:
        raise InputError(
            "--psf auto cannot tell the blur: the scan does not show the segmentation's edges "
            "clearly. Check that it is this person's, labels the white matter too and is "
            "registered to the scan, or give the FWHM in millimetres, such as --psf 6."
        )
    misfit = Misfit.of(pooled, image, reading.model, *_noise_in(pooled, image))
    margin = None
    if borders:
        in_model = cache(partial(_search, borders.moved(movement), reading.model, pooled.grid))
        margin = Margin(found, lambda: in_model()[1])
    check_misfit(misfit, margin, labels_scan.title)
    fwhm = checked_width(reading, stated)
    entries = {
        "source": "estimated" if stated is None else "given",
        "unexplained": round(misfit.broad, 3),
        **_told_movement(movement, borders, fwhm),
    }
    return Registered(segmentation, movement, fwhm, gaps, entries)


def _search(borders: Borders, image: Floats, grid: Grid) -> tuple[Floats | None, float]:
    """Return any clear movement that is too long for a regression, and the margin that it finds."""
    placement, mirror = (b.placed_on(image, grid) for b in (borders, borders.mirrored()))
    is_far = placement.is_clear and placement.share < _IMPROVED
    margin = 1 - mirror.score / placement.score if placement.score > 0 else 0.0
    return placement.movement if is_far else None, margin if mirror.is_clear else max(margin, 0)


def _warn_if_off(reading: Reading) -> None:
    if reading.distance > _NEAR * reading.fwhm.mean():
        warn(
            f"The segmentation is out of register with the scan, by {reading.distance:.1f} mm or "
            "more, and is too small to be moved safely. Register the two again."
        )


def _labelled(tissues: Tissues, image: Floats) -> tuple[Voxels, Floats]:
    """Return the voxels in the labels that have data, and the (N,) `image`'s values there."""
    is_known = tissues.mask & ~np.isnan(image).reshape(tissues.grid.shape)
    if not is_known.any():
        raise InputError("The scan has no data in the labels, so --psf has nothing to correct.")
    return voxels_of(is_known, None, tissues.grid), image[is_known.ravel()]


def _strides(tissues: Tissues) -> Ints:
    """Return how many voxels along each axis may be read as one, in a scan of very many."""
    if np.count_nonzero(tissues.mask) < _MANY_VOXELS:
        return np.ones(3, int)
    grids = working_grid(*_labelled(tissues, mean_volume(tissues.read())))
    return np.where(grids.strides >= 2, 2, 1) if grids else np.ones(3, int)


def _noise_in(tissues: Tissues, image: Floats) -> tuple[NoiseModel, Floats]:
    """Return that of the (N,) `image` in the labels, and the size of the voxels that show it."""
    voxels, values = _labelled(tissues, image)
    if grids := working_grid(voxels, values):
        voxels = grids.coarse
        values = grids.restricted(values)
    return noise_of_image(voxels, values), voxels.grid.voxel_size


def _told_movement(movement: Floats, borders: Borders | None, fwhm: Floats) -> dict[str, Any]:
    """Say how far the labels were moved, and return that for the sidecar."""
    centre = borders.points.mean(axis=0) if borders else np.zeros(3)
    x, y, z = shift = (movement - np.eye(4))[:3] @ np.r_[centre, 1]
    degrees = float(np.degrees(np.arccos(min((np.trace(movement) - 2) / 2, 1))))
    distance = borders.distance(movement) if borders else 0.0
    if distance:
        said = (
            f"The segmentation was out of register with the scan by {distance:.1f} mm. It was "
            f"moved by ({x:+.1f}, {y:+.1f}, {z:+.1f}) mm and turned by {degrees:.1f}°, with any "
            "atlas."
        )
        if distance > _NEAR * fwhm.mean():
            warn(f"{said} Check the registration, and any mask that came with it.")
        else:
            note(said)
    return {
        "misregistration_mm": round(distance, 2),
        "shift_mm": shift.round(2),
        "turn_degrees": round(degrees, 2),
    }
