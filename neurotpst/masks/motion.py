"""The foreground of a series in which the head may have moved."""

from collections import defaultdict

import numpy as np
from scipy import fft

from neurotpst.arrays import Bools, Floats, mean_volume
from neurotpst.imagefiles.scan import Scan
from neurotpst.masks.foreground import find_foreground
from neurotpst.mesh.filters import gaussian_matrix
from neurotpst.mesh.separable import along_axes
from neurotpst.runtime.messages import in_runs, warn

# Frames are compared on a grid this many times coarser. The mask allows for less movement anyway.
_STEP = 2
# A frame has moved if a shift takes away this share of its mismatch with the typical frame.
_EXPLAINED = 0.5


def foreground_of_series(scan: Scan) -> Bools:
    """All that is foreground in any of the head's positions."""
    small = []

    def noted(frame: Floats) -> Floats:
        small.append(_thumbnail(frame))
        return frame

    mean = mean_volume(map(noted, scan.frames()))
    typical = np.median(small, axis=0)
    positions = defaultdict(list)
    for number, thumbnail in enumerate(small):
        positions[_shift(thumbnail, typical)].append(number)
    if len(positions) == 1:
        return find_foreground(mean)
    usual = max(positions, key=lambda shift: len(positions[shift]))
    moved = sorted(n for shift, numbers in positions.items() if shift != usual for n in numbers)
    warn(
        f"The head moved in {in_runs(moved)}. The automatic mask holds it in every position. "
        "Correct for motion before measuring anything from the series."
    )
    mask = np.zeros(mean.shape, bool)
    for numbers in positions.values():
        mask |= find_foreground(mean_volume(f for n, f in enumerate(scan.frames()) if n in numbers))
    return mask


def _thumbnail(frame: Floats) -> Floats:
    """At mean 0 and length 1. Its bright half is level, so that contrast counts for little."""
    finite = np.where(np.isfinite(frame), frame, 0)
    matrices = [gaussian_matrix(n, _STEP)[::_STEP] for n in frame.shape]
    small = along_axes(
        finite / (np.abs(finite).max() or 1), [m / m.sum(1)[:, None] for m in matrices]
    )
    small = np.minimum(small, np.median(small[small >= min(small.mean(), small.max())]))
    small -= small.mean()
    return np.asarray(small / (np.linalg.norm(small) or 1))


def _shift(thumbnail: Floats, typical: Floats) -> tuple[int, ...]:
    spectrum = fft.rfftn(thumbnail) * fft.rfftn(typical / (np.linalg.norm(typical) or 1)).conj()
    mismatch = 1 - fft.irfftn(spectrum, thumbnail.shape)
    has_moved = 0 < (1 - _EXPLAINED) * mismatch.flat[0] > mismatch.min()
    return tuple(map(int, np.unravel_index(mismatch.argmin() * has_moved, mismatch.shape)))
