"""Many small regions side by side in one volume, so that they cost one pass and not one each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Ints

# A region whose box has a longer edge than this, in voxels, stands alone.
_LONGEST_EDGE = 24
_FEWEST_TO_PACK = 8


class Pack(NamedTuple):
    """A volume with regions `inside` it, and the places that their voxels have among the mask's.

    Along each axis, `slots` numbers the runs of voxels that a filter must not reach beyond. They
    are None for a single region.
    """

    inside: Bools
    rows: Ints | slice
    slots: tuple[Ints, ...] | None = None


def packs_of(regions: Ints, gap: int, block: int) -> Iterator[Pack]:
    """Those of the `regions`, which are numbered from 1.

    Regions in one pack are at least `gap` voxels apart, and begin at multiples of `block`.
    """
    mask = regions > 0
    if regions.max() == 1:
        yield Pack(mask, slice(None))
        return
    boxes = ndimage.find_objects(regions)
    numbers = np.cumsum(mask, dtype=np.int32).reshape(mask.shape) - 1
    corners = np.array([[(axis.start, axis.stop) for axis in box] for box in boxes])
    firsts = corners[..., 0]
    shapes = np.diff(corners)[..., 0]
    is_packed = shapes.max(axis=1) <= _LONGEST_EDGE
    is_packed &= is_packed.sum() >= _FEWEST_TO_PACK
    for number in np.flatnonzero(~is_packed):
        inside = regions[boxes[number]] == number + 1
        yield Pack(inside, numbers[boxes[number]][inside])
    if not is_packed.any():
        return
    shifts = np.zeros_like(firsts)
    slots = []
    for axis, ranks in enumerate(_in_a_cube(shapes[is_packed])):
        widths = np.zeros(ranks.max() + 1, int)
        np.maximum.at(widths, ranks, -(-(shapes[is_packed, axis] + gap) // block) * block)
        shifts[is_packed, axis] = (np.cumsum(widths) - widths)[ranks] - firsts[is_packed, axis]
        slots.append(np.repeat(np.arange(len(widths)), widths))
    places = np.argwhere(np.r_[False, is_packed][regions])
    packed = np.full([len(along) for along in slots], -1, np.int32)
    packed[tuple((places + shifts[regions[tuple(places.T)] - 1]).T)] = numbers[tuple(places.T)]
    yield Pack(packed >= 0, packed[packed >= 0], tuple(slots))


def _in_a_cube(shapes: Ints) -> Ints:
    """The (3, k) places of boxes of (k, 3) `shapes`. Those in one layer are about as thick."""
    count = len(shapes)
    side = int(np.ceil(np.cbrt(count)))
    order = np.arange(count)
    for axis in range(3):
        order = order[np.lexsort((shapes[order, axis], np.arange(count) // side ** (3 - axis)))]
    return np.array(np.unravel_index(np.argsort(order), (side,) * 3))
