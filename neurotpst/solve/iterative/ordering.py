"""An order of the unknowns in which triangular sweeps can run on several threads.

The unknowns are cut into slabs that do not touch each other, and the thin separators between
them come last. The cut depends on the problem alone, so results do not depend on the threads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from neurotpst.arrays import Ints
from neurotpst.runtime.compiled import in_place_kernel

_SMALLEST_SLAB = 10_000


@dataclass(frozen=True)
class SweepOrder:
    """Each unknown's new `rank`, and (start, stop) spans of ranks that can run side by side."""

    rank: Ints
    slabs: list[tuple[int, int]]
    separators: list[tuple[int, int]]


def sweep_order(groups: Sequence[Ints], size: int) -> SweepOrder:
    """Order `size` unknowns, which are coupled within each row of each of the `groups`."""
    lowest, highest = np.arange(size), np.arange(size)
    for group in groups:
        _extend_reach(group, lowest, highest)

    n_slabs = 1
    while size >= 2 * n_slabs * _SMALLEST_SLAB and _separable(lowest, highest, 2 * n_slabs):
        n_slabs *= 2
    slab = np.arange(size) * n_slabs // size
    piece = np.where(slab[lowest] < slab, n_slabs + slab - 1, slab).astype(np.int16)
    rank = np.empty(size, dtype=np.int32)
    rank[np.argsort(piece, kind="stable")] = np.arange(size)
    pieces = list(pairwise([0, *np.cumsum(np.bincount(piece)).tolist()]))
    return SweepOrder(rank, pieces[:n_slabs], pieces[n_slabs:])


def _separable(lowest: Ints, highest: Ints, n_slabs: int) -> bool:
    """Whether no two separators would have a neighbour in common."""
    slab = np.arange(len(lowest)) * n_slabs // len(lowest)
    rows = np.flatnonzero(slab[lowest] < slab)
    firsts = np.flatnonzero(np.diff(slab[rows], prepend=-1))
    low, high = (
        np.minimum.reduceat(lowest[rows], firsts),
        np.maximum.reduceat(highest[rows], firsts),
    )
    return bool(np.all(high[:-1] < low[1:]))


@in_place_kernel
def _extend_reach(group: Ints, lowest: Ints, highest: Ints) -> None:
    for row in range(len(group)):
        low = high = group[row, 0]
        for place in range(group.shape[1]):
            low, high = min(low, group[row, place]), max(high, group[row, place])
        for place in range(group.shape[1]):
            unknown = group[row, place]
            lowest[unknown], highest[unknown] = (
                min(lowest[unknown], low),
                max(highest[unknown], high),
            )
