"""Cutting a solve into overlapping tiles, each a task of its own."""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import progress

# A voxel's influence falls by e over about 1.4 smoothing lengths.
LENGTHS_OF_OVERLAP = 6


class Tiler(NamedTuple):
    """Cubes of at most `edge` voxels, which go to the `workers`."""

    edge: int
    workers: Workers

    def solve(
        self,
        positions: Floats | Ints,
        shape: tuple[int, ...],
        overlap: Callable[[Ints], Floats],
        task: Callable[[Bools, Ints], Callable[[], Floats]],
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield the numbers of the items in each tile's core, and their solution.

        Items, which are voxels or tetrahedra, lie at (m, 3) `positions` on a grid of this `shape`.
        `overlap` gives a core's (3,) margin in voxels. `task` takes the items that the tile holds
        and the core's places among them, and makes a call that holds only the tile's own data.
        """
        numbers = block_numbers(positions, shape, self.edge)
        order = np.argsort(numbers, kind="stable")
        cores = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)

        def call(core: Ints) -> Callable[[], Floats]:
            margin = overlap(core)
            low = positions[core].min(axis=0) - margin
            high = positions[core].max(axis=0) + margin
            held = np.asarray(((positions >= low) & (positions <= high)).all(axis=1))
            return task(held, np.searchsorted(np.flatnonzero(held), core))

        for done, solved in enumerate(self.workers.map(operator.call, map(call, cores))):
            progress("Fitting tiles", done + 1, len(cores))
            yield cores[done], solved


def block_numbers(positions: Floats | Ints, shape: tuple[int, ...], edge: int) -> Ints:
    """Return each (n, 3) position's block, when a grid is cut evenly into blocks up to `edge`."""
    counts = np.ceil(np.divide(shape, edge)).astype(int)
    blocks = np.clip((positions + 0.5) * (counts / shape), 0, counts - 1).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(blocks.T), tuple(counts)))
