"""Convolutions over the voxels of a mask alone. Whatever lies outside it counts as zero.

Features are rows of a float32 array, one for each voxel in C order, after a first row of zeros.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_parallel, kernel, side_by_side, spans
from neurotpst.runtime.lanes import WIDE, load, store

# Six voxels by sixteen channels fill the vector registers of most processors.
_VOXELS = 6
# The features of this many voxels stay in the processor's cache.
_VOXELS_IN_A_PART = 30_000


class Taps(NamedTuple):
    """An output at each of `places` reads the inputs' `rows` that lie `steps` from there."""

    rows: Ints
    places: Ints
    steps: Ints


class Resolution:
    """The voxels that are `inside`, at one resolution of the network.

    A kernel is (taps, in, out), and an offset (out,).
    """

    def __init__(self, inside: Bools) -> None:
        self.inside = inside
        self.core = slice(1, None)
        padded = np.pad(inside, 1)
        self._places = np.flatnonzero(padded).astype(np.int32)
        self._rows = np.zeros(padded.size, np.uint32)
        self._rows[self._places] = np.arange(1, len(self._places) + 1)
        self._strides = np.array([padded[0].size, padded.shape[2], 1])

    @cached_property
    def coarser(self) -> Self:
        """The blocks of two voxels a side that hold any."""
        even = np.pad(self.inside, [(0, n % 2) for n in self.inside.shape])
        even = even[::2] | even[1::2]
        even = even[:, ::2] | even[:, 1::2]
        return type(self)(even[..., ::2] | even[..., 1::2])

    @cached_property
    def blocks(self) -> Taps:
        """The eight voxels of each of the `coarser` level's."""
        corners = np.argwhere(self.coarser.inside) @ (2 * self._strides) + self._strides.sum()
        corners = corners.astype(np.int32)
        return Taps(self._rows, corners, np.indices((2, 2, 2)).reshape(3, -1).T @ self._strides)

    def neighbours(self, n_taps: int) -> Taps:
        """The cube of 1 or 27 voxels around each."""
        width = round(n_taps ** (1 / 3))
        steps = np.indices((width,) * 3).reshape(3, -1).T - width // 2
        return Taps(self._rows, self._places, steps @ self._strides)

    def in_parts(self, width: int, compute: Callable[..., Floats], features: Floats) -> Floats:
        """`width` features, from ``compute(part, nearby)`` for each few planes of the level.

        `nearby` are the `features` of the part and its neighbours. Its `core` rows are among them.
        They are a view, which `compute` must leave as it is.
        """
        out = np.empty((len(self._places) + 1, width), np.float32)
        out[0] = 0
        plane = int(self._strides[0])

        def fill(start: int, stop: int) -> None:
            part = copy(self)
            low = (int(self._places[start]) // plane - 1) * plane
            high = (int(self._places[stop - 1]) // plane + 2) * plane
            first, last = np.searchsorted(self._places, np.array([low, high], np.int32)).tolist()
            part._rows = np.maximum(self._rows[low:high], first) - np.uint32(first)
            part._places = self._places[start:stop] - low
            part.core = slice(start - first + 1, stop - first + 1)
            out[start + 1 : stop + 1] = compute(part, features[first : last + 1])

        # An even number of parts, so that a small level too keeps two threads busy.
        n_parts = 2 * -(-len(self._places) // (2 * _VOXELS_IN_A_PART))
        cuts = np.unique(np.linspace(0, len(self._places), n_parts + 1, dtype=int))
        side_by_side([partial(fill, *span) for span in pairwise(cuts.tolist())])
        return out

    def around(self, features: Floats, kernel: Floats, offset: Floats) -> Floats:
        """This level's `features`, convolved. Their first row is set to zeros."""
        features[0] = 0
        return gathered(self.neighbours(len(kernel)), features, kernel, offset)

    def down(self, features: Floats, kernel: Floats, offset: Floats) -> Floats:
        """The `coarser` level's features, from this one's."""
        return gathered(self.blocks, features, kernel, offset)

    def up(self, features: Floats, kernel: Floats, offset: Floats, onto: Floats) -> Floats:
        """This level's features from the `coarser` one's, added in place `onto` others."""
        rows, corners, steps = self.blocks

        def add(start: int) -> None:
            span = slice(start, start + _VOXELS_IN_A_PART // len(steps))
            reached = rows[corners[span] + steps[:, None]]
            onto[reached] = onto.take(reached, axis=0) + (features[1:][span] @ kernel + offset)

        in_parallel(add, range(0, len(corners), _VOXELS_IN_A_PART // len(steps)))
        onto[0] = 0
        return onto


def gathered(taps: Taps, features: Floats, kernel: Floats, offset: Floats) -> Floats:
    """The sum over the `taps` of the `features` times the `kernel`, plus the `offset`."""
    count = len(taps.places)
    width = len(WIDE)
    places = np.pad(taps.places, (0, -count % _VOXELS), "edge").reshape(-1, _VOXELS)
    out = np.empty((places.size + 1, len(offset)), np.float32)
    out[0] = 0
    by_group = kernel.reshape(-1, len(offset) // width, width).swapaxes(0, 1)
    weights = np.ascontiguousarray(by_group).reshape(-1, width), offset.reshape(-1, width)
    inputs = taps.rows, places, taps.steps, np.ascontiguousarray(features), *weights
    in_parallel(_convolve, spans(len(places), 256), *inputs, out[1:].reshape(-1, width))
    return out[: count + 1]


@kernel
def _convolve(
    span: tuple[int, int],
    rows: Ints,
    places: Ints,
    taps: Ints,
    features: Floats,
    kernel: Floats,
    offsets: Floats,
    out: Floats,
) -> None:
    groups = len(offsets)
    for block in range(span[0], span[1]):
        at = places[block]
        line = 0
        for group in range(groups):
            a = b = c = d = e = f = load(offsets, group, WIDE)
            for tap in taps:
                xa = features[rows[np.uint64(at[0] + tap)]]
                xb = features[rows[np.uint64(at[1] + tap)]]
                xc = features[rows[np.uint64(at[2] + tap)]]
                xd = features[rows[np.uint64(at[3] + tap)]]
                xe = features[rows[np.uint64(at[4] + tap)]]
                xf = features[rows[np.uint64(at[5] + tap)]]
                for k in range(np.uint64(features.shape[1])):
                    w = load(kernel, line, WIDE)
                    a, b, c = a + xa[k] * w, b + xb[k] * w, c + xc[k] * w
                    d, e, f = d + xd[k] * w, e + xe[k] * w, f + xf[k] * w
                    line += 1
            first = _VOXELS * block * groups + group
            store(out, first, a)
            store(out, first + groups, b)
            store(out, first + 2 * groups, c)
            store(out, first + 3 * groups, d)
            store(out, first + 4 * groups, e)
            store(out, first + 5 * groups, f)
