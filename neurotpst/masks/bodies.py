"""Finding a body that a brighter organ would hide, such as a brain above a bladder.

A body shows itself by its shoulder: a thick, level region beside a steep fall. The blur around a
hot organ is not level, a halo of scatter has no steep fall, and noise and streaks are not thick.
Shoulders are counted by their area, so a brain is not outvoted for being dim.
"""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats

# The volume is averaged into about this many blocks, in which an edge is a block or two wide.
_BLOCKS = 64**3
_FEWEST_ALONG_AN_AXIS = 16
_THICKNESS = 3
_REACH = 5
# Within reach of a shoulder nothing is `_RISE` times brighter, and something `_FALL` times darker.
_RISE = 2
_FALL = 4
_LEAST_SHARE = 0.1
_FEWEST_BLOCKS = 20
# Below both these multiples of the bright body's, a dim one is its rind, as scalp is a brain's.
_RIND_THICKNESS = 0.7
_RIND_VOLUME = 2


def hidden_body(heights: Floats, noise: float, cut: float) -> float | None:
    """The height of the dimmest body above `noise`, if a threshold at `cut` would harm it.

    `heights` are measured from the background, and NaN where they are not known.
    """
    blocks = _block_means(heights)
    darkest = ndimage.minimum_filter(np.nan_to_num(blocks, nan=np.inf), _REACH)
    blocks = np.nan_to_num(blocks)
    solid = ndimage.grey_opening(blocks, _THICKNESS)
    is_level = ndimage.maximum_filter(blocks, _REACH) < _RISE * solid
    shoulders = np.sort(solid[is_level & (_FALL * darkest < solid) & (solid > noise)])
    rank = max(int(_LEAST_SHARE * len(shoulders)), _FEWEST_BLOCKS)
    if rank >= len(shoulders) or shoulders[rank] > _RISE * cut:
        return None
    height = float(shoulders[rank])
    closed = ndimage.grey_closing(blocks, _THICKNESS)
    body, bright = (
        ndimage.binary_fill_holes(closed > low) for low in (height / _RISE, _RISE * cut)
    )
    dim = body & ~bright
    is_rind = dim.sum() < _RIND_VOLUME * bright.sum() and (
        _thickness(dim) < _RIND_THICKNESS * _thickness(bright)
    )
    return None if is_rind else height


def _thickness(region: Bools) -> float:
    """The radius of the largest ball in it."""
    return float(ndimage.distance_transform_edt(np.pad(region, 1)).max())


def _block_means(volume: Floats) -> Floats:
    edge = round(np.cbrt(volume.size / _BLOCKS))
    for axis, length in enumerate(volume.shape):
        step = max(1, min(edge, length // _FEWEST_ALONG_AN_AXIS))
        starts = np.arange(0, length, step)
        counts = np.diff(starts, append=length).reshape(-1, *[1] * (2 - axis))
        volume = np.add.reduceat(volume, starts, axis) / counts
    return volume
