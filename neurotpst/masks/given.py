"""Masks and segmentations, as other tools write them."""

from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import InputError
from neurotpst.imagefiles.resampling import Resampler
from neurotpst.imagefiles.scan import ImageLike, Scan, load_scan
from neurotpst.runtime.messages import note, warn

# Whole numbers saved as scaled integers come back this far off, at worst.
_LABEL_TOLERANCE = 0.05
_PROBABILITY_THRESHOLD = 0.5
# Interpolating a mask of 0 and 1 with splines overshoots 1.
_LARGEST_PROBABILITY = 1.5
_LEAST_SHARE_IN_VIEW = 0.9
# Thin nested tissues are ramps too, but have few labels.
_FEWEST_LEVELS = 8


def load_mask(source: ImageLike, role: str = "mask") -> tuple[Scan, Bools]:
    """A mask on its own grid: its scan, and its voxels in the canonical orientation."""
    scan = load_scan(mni152_mask() if _is_mni152(source) else source, role)
    volume = scan.volume()
    if not np.isfinite(volume).any():
        raise InputError(f"{scan.title} is empty: it holds no finite value. Check how it was made.")
    mask = marked_voxels(volume, scan.title)
    if not mask.any():
        raise InputError(f"{scan.title} is empty: it marks no voxel. Check how it was made.")
    return scan, mask


def mask_on_grid(source: ImageLike, scan: Scan) -> tuple[Scan, Bools]:
    """A mask's own scan, and its voxels on the grid of `scan`."""
    mask_scan, mask = load_mask(source, "MNI152 mask" if _is_mni152(source) else "mask")
    return mask_scan, _moved(mask.view(np.uint8), mask_scan, scan) > 0


def labels_on_grid(labels: Scan, scan: Scan) -> Ints:
    """A segmentation's whole numbers on the grid of `scan`; 0 where it has none."""
    return _moved(checked_labels(labels).astype(np.int64), labels, scan)


def checked_labels(labels: Scan) -> Floats:
    """A segmentation's whole numbers on its own grid."""
    volume = _without_gaps(labels.volume())
    if not _is_whole(volume) or np.abs(volume).max() >= 2**53:
        raise InputError(
            f"{labels.title} holds values that are not whole numbers. Give a segmentation, and "
            "resample it only by nearest neighbour."
        )
    if not np.rint(volume, out=volume).any():
        raise InputError(f"{labels.title} is empty: it labels no voxel. Check how it was made.")
    if _has_ramps(volume):
        warn(
            f"{labels.title} looks like a probability map or an image, and each of its values "
            "became a region: they change gradually, as labels do not. Threshold it, or give a "
            "segmentation."
        )
    return volume


def marked_voxels(volume: Floats, title: str) -> Bools:
    """Read 0/1, 0/255, NaN/1, labels or probabilities as a mask. Any choice made is noted."""
    volume = _without_gaps(volume)
    marks = volume[volume != 0]
    if marks.size == 0 or marks.min() == marks.max():
        return np.asarray(volume != 0)
    if _is_whole(marks) and np.rint(marks).any():
        marked = np.asarray(np.rint(volume) != 0)
        if np.ptp(np.rint(volume[marked])):
            note(f"{title} holds several labels. Every voxel that is not 0 was taken.")
        return marked
    if marks.max() <= _LARGEST_PROBABILITY:
        note(f"{title} is probabilistic. It was thresholded at {_PROBABILITY_THRESHOLD}.")
        return np.asarray(volume >= _PROBABILITY_THRESHOLD)
    warn(f"{title} holds intensities, not a mask. It was thresholded at 0: check that it is right.")
    return np.asarray(volume > 0)


def mni152_mask() -> Any:
    """The brain mask that comes with nilearn, at 1 mm."""
    from nilearn.datasets import load_mni152_brain_mask

    return load_mni152_brain_mask()


def _is_mni152(source: ImageLike) -> bool:
    return isinstance(source, str) and source == "mni152"


def _without_gaps(volume: Floats) -> Floats:
    return np.nan_to_num(volume, copy=False, nan=0, posinf=0, neginf=0)


def _is_whole(values: Floats) -> bool:
    return bool(np.abs(values - np.rint(values)).max() <= _LABEL_TOLERANCE)


def _has_ramps(volume: Floats) -> bool:
    """Whether most values lie between a lower and a higher neighbour. Labels lie in patches."""
    values, counts = np.unique(volume[volume != 0], return_counts=True)
    if len(values) < _FEWEST_LEVELS:
        return False
    is_between = np.zeros(volume.shape, bool)
    for axis in range(3):
        line = np.moveaxis(volume, axis, 0)
        rises = line[1:] > line[:-1]
        falls = line[1:] < line[:-1]
        np.moveaxis(is_between, axis, 0)[1:-1] |= rises[1:] & rises[:-1] | falls[1:] & falls[:-1]
    between = np.searchsorted(values, volume[is_between & (volume != 0)])
    shares = np.bincount(between, minlength=len(values)) / counts
    return bool(np.median(shares) > 0.5)


def _moved(volume: Ints, source: Scan, scan: Scan) -> Ints:
    """Resample a volume that is 0 outside its regions, and check that they meet the image."""
    resampler = Resampler.between(source, scan)
    moved = resampler.labels(volume)
    if not moved.any():
        raise InputError(
            f"{source.title} misses the image {scan.name}: they do not overlap in world "
            "coordinates. Register the two, or check their affines."
        )
    resampler.announce(source.title, "nearest neighbour")
    if (share := resampler.share_in_view(volume)) < _LEAST_SHARE_IN_VIEW:
        warn(
            f"{source.title} lies {1 - share:.0%} outside the image's field of view. "
            "Check that the two are in the same space."
        )
    return moved
