"""An order of the unknowns in which triangular sweeps can run on several threads.

The unknowns are cut into slabs that do not touch each other, and the thin separators between
them come last. The cut depends on the problem alone, so results do not depend on the threads.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Ints

_SMALLEST_SLAB = 10_000


class SweepOrder(NamedTuple):
    """Each unknown's new `rank`, and (start, stop) spans of ranks that can run side by side."""

    rank: Ints
    slabs: list[tuple[int, int]]
    separators: list[tuple[int, int]]


def sweep_order(groups: Sequence[Ints], size: int) -> SweepOrder:
    """Order `size` unknowns, which are coupled within each row of each of the `groups`."""
    band = max(np.ptp(group.T.copy(), axis=0).max(initial=0) for group in groups)
    # A slab is two bands thick, so that no two separators have a neighbour in common.
    n_slabs = 2 ** int(np.log2(max(size / max(3 * band, _SMALLEST_SLAB), 1)))
    slab, within = np.divmod(np.arange(size), -(-(size + band) // n_slabs))
    piece = np.where(within >= within.max() + 1 - band * (n_slabs > 1), n_slabs + slab, slab)
    rank = np.empty(size, dtype=np.int32)
    rank[np.argsort(piece.astype(np.int16), kind="stable")] = np.arange(size)
    pieces = list(pairwise([0, *np.cumsum(np.bincount(piece)).tolist()]))
    return SweepOrder(rank, pieces[:n_slabs], pieces[n_slabs:])
