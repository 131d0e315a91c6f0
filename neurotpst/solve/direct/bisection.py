"""Halving a mesh again and again, along cuts that touch few vertices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.mesh import Mesh

# A piece is left whole when its tetrahedra have about this many coefficients, shared or not.
_LEAF_COEFFICIENTS = 480
_DIRECTIONS = np.array(
    [
        [1, 0, 0, 1, 1, 1, 1, 0, 0],
        [0, 1, 0, 1, -1, 0, 0, 1, 1],
        [0, 0, 1, 0, 0, 1, -1, 1, -1],
    ],
    dtype=float,
)


@dataclass(frozen=True)
class Piece:
    """The tetrahedra ``order[start:stop]``, and their two halves unless the piece is a leaf."""

    start: int
    stop: int
    halves: tuple["Piece", ...]

    def children_first(self) -> Iterator["Piece"]:
        """This piece and all those inside it."""
        for half in self.halves:
            yield from half.children_first()
        yield self


def bisect(mesh: Mesh, n_basis: int) -> tuple[Ints, Piece]:
    """An order of the tetrahedra in which every piece is a run, and the whole mesh's piece."""
    order = np.arange(len(mesh.tetrahedra))
    heights = mesh.vertices[mesh.tetrahedra].sum(axis=1) @ _DIRECTIONS
    leaf_size = max(1, _LEAF_COEFFICIENTS // n_basis)

    def cut(start: int, stop: int) -> Piece:
        if stop - start <= leaf_size:
            return Piece(start, stop, ())
        members = order[start:stop]
        arranged, n_first = _best_cut(mesh.tetrahedra[members], heights[members])
        order[start:stop] = members[arranged]
        return Piece(start, stop, (cut(start, start + n_first), cut(start + n_first, stop)))

    return order, cut(0, len(order))


def extents(numbers: Ints, first: Ints, last: Ints, count: int) -> tuple[Ints, Ints]:
    """For each of `count` items, the least `first` and greatest `last` where `numbers` names it."""
    lowest = np.full(count, np.iinfo(np.int64).max)
    highest = np.full(count, -1)
    np.minimum.at(lowest, numbers, first)
    np.maximum.at(highest, numbers, last)
    return lowest, highest


def _best_cut(tetrahedra: Ints, heights: Floats) -> tuple[Ints, int]:
    """Of all directions and cuts in the middle third, the one with fewest shared vertices."""
    count, n_directions = heights.shape
    vertices, local = np.unique(tetrahedra, return_inverse=True)
    orders = np.argsort(heights.T, axis=1, kind="stable")
    places = np.repeat(np.argsort(orders, axis=1).ravel(), 4)
    directions = np.arange(n_directions)[:, None]
    items = (local.ravel() + len(vertices) * directions).ravel()
    ends = np.reshape(
        extents(items, places, places, len(vertices) * n_directions), (2, -1, len(vertices))
    )
    opened, closed = (
        np.bincount((end + count * directions).ravel(), minlength=heights.size) for end in ends
    )
    shared = (opened - closed).reshape(n_directions, count).cumsum(axis=1)
    sizes = np.arange(max(1, count // 3), count - max(1, count // 3) + 1)
    cost = shared[:, sizes - 1] / np.sqrt(sizes * (count - sizes))
    direction, best = np.unravel_index(cost.argmin(), cost.shape)
    return orders[direction], int(sizes[best])
