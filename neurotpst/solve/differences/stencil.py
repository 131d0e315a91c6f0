"""Where the second differences of a region lie, and the way between its vectors and volumes.

Volumes are padded and flat, and only the runs of `RUN` points that meet the region are visited.
The six entries of a symmetric matrix are in the order of `ROWS` and `COLUMNS`.
"""

from itertools import pairwise, product

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.meshers.split import count_parts
from neurotpst.runtime.compiled import in_parallel, kernel
from neurotpst.runtime.lanes import WIDE, aligned_zeros

ROWS = (0, 1, 2, 0, 0, 1)
COLUMNS = (0, 1, 2, 1, 2, 2)
# Where each entry of the matrix stands among the six.
ENTRIES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
RUN = len(WIDE)
# Fewer runs than this are not worth a thread.
_RUNS_IN_A_SLAB = 2048
_MOST_SLABS = 32


class Stencil:
    """The differences around the voxels of one `region`.

    Attributes
    ----------
    places : (n,) where its voxels lie in a flat volume of length `size`
    rim : (m,) the same for the points just outside, whose values are unknowns with no data
    runs : (r,) the numbers of the runs that hold either
    steps : how many runs lie between neighbours along the first two axes
    fits : (r, RUN) a bit for each entry of H that has all its points
    slabs : spans of `runs`, of whole lines. Those that are not neighbours touch no point in common.
    """

    def __init__(self, region: Bools) -> None:
        # Lines are whole runs long, and a difference at their end reads into the margin.
        padded = np.pad(region, [(2, 2), (2, 2), (2, 2 + -(region.shape[2] + 4) % RUN)])
        line = padded.shape[2]
        plane = padded[0].size
        reach = plane + line + RUN
        inside = np.pad(padded.ravel(), reach)
        rim = np.pad(_rim_of(padded).ravel(), reach)
        present = inside | rim
        self.steps = plane // RUN, line // RUN
        self.size = len(rim)
        self.places = np.flatnonzero(inside)
        self.rim = np.flatnonzero(rim)
        self.runs = np.flatnonzero(present.reshape(-1, RUN).any(axis=1))
        self.fits = (_fitting(present, (plane, line, 1)) * inside).reshape(-1, RUN)[self.runs]
        self._inward = _inward(inside, self.rim, np.array([plane, line, 1]))

        # A slab is at least twice as long as the stencil's reach, wherever a line moves its ends.
        count = len(self.runs) // max(_RUNS_IN_A_SLAB, 3 * reach // RUN)
        # Each is a call of its own, so they grow in length as they do in number.
        count = min(count, int(np.sqrt(4 * count)))
        lines = (self.runs - reach // RUN) // self.steps[1]
        even = np.linspace(0, len(lines), np.clip(count // 4 * 4, 1, _MOST_SLABS), endpoint=False)
        starts = np.searchsorted(lines, lines[even.astype(int)])
        self.slabs = list(pairwise([*starts.tolist(), len(lines)]))

    @property
    def fitting(self) -> Ints:
        """The (n,) `fits` of the region's own voxels."""
        volume = np.zeros((self.size // RUN, RUN), np.uint8)
        volume[self.runs] = self.fits
        return volume.ravel()[self.places]

    def zeros(self) -> Floats:
        """An empty flat float32 volume."""
        return aligned_zeros((self.size,), np.float32)

    def flat(self, values: Floats) -> Floats:
        """(n,) `values` in such a volume."""
        volume = self.zeros()
        volume[self.places] = values
        return volume

    def continued(self, values: Floats) -> Floats:
        """The same, going on in a straight line to the rim."""
        volume = self.flat(values)
        _continue(volume, self.rim, self._inward)
        return volume

    def in_runs(self, tensors: Floats, factor: float) -> Floats:
        """`factor` times the (n, 6) `tensors`, as (r, 6, RUN)."""
        packed = aligned_zeros((len(self.runs), 6, RUN), np.float32)
        spans = [
            (*slab, np.searchsorted(self.places, RUN * self.runs[slab[0]])) for slab in self.slabs
        ]
        in_parallel(_pack, spans, self.places, self.runs, tensors, factor, packed)
        return packed


def _rim_of(region: Bools) -> Bools:
    """The points that touch the `region`, but for those that would join it across a gap.

    Without them, a voxel on a slanted edge could not be smoothed along that edge.
    """
    near = region
    for axis in range(3):
        near = near | np.roll(near, 1, axis) | np.roll(near, -1, axis)
    near ^= region
    points = np.transpose(np.unravel_index(np.flatnonzero(near), near.shape))
    near[tuple(points.T)] = count_parts(region, np.stack([points - 1, points + 2], axis=1)) == 1
    return near


def _inward(inside: Bools, rim: Ints, strides: Ints) -> Ints:
    """(2, m): the nearest two voxels in line with each point of the `rim`, or else one twice."""
    directions = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    steps = directions[np.argsort(abs(directions).sum(axis=1), kind="stable")[1:]] @ strides
    found = np.empty((2, len(rim)), int)
    left = np.arange(len(rim))
    for further, step in product((1, 0), steps):
        first = rim[left] + step
        fits = inside[first] & inside[first + further * step]
        found[:, left[fits]] = first[fits] + [[0], [further * step]]
        left = left[~fits]
    return found


def _fitting(present: Bools, steps: tuple[int, int, int]) -> Ints:
    """A mixed difference needs its whole square, so nothing passes between corners that touch."""

    def continues(valid: Bools, step: int) -> Bools:
        return np.asarray(valid & np.roll(valid, step) & np.roll(valid, -step))

    lines = [continues(present, step) for step in steps]
    squares = [continues(lines[a], steps[b]) for a, b in zip(ROWS[3:], COLUMNS[3:], strict=True)]
    bits = np.zeros(len(present), np.uint8)
    for entry, valid in enumerate(lines + squares):
        bits |= valid.view(np.uint8) * np.uint8(1 << entry)
    return bits


@kernel
def _continue(volume: Floats, rim: Ints, inward: Ints) -> None:
    for point, place in enumerate(rim):
        volume[place] = np.float32(2) * volume[inward[0, point]] - volume[inward[1, point]]


@kernel
def _pack(
    span: tuple[int, ...], places: Ints, runs: Ints, tensors: Floats, factor: float, packed: Floats
) -> None:
    """The `span` is a slab, and the number of its first voxel."""
    voxel = span[2]
    for run in range(span[0], span[1]):
        while voxel < len(places) and places[voxel] // RUN == runs[run]:
            for entry in range(6):
                packed[run, entry, places[voxel] % RUN] = factor * tensors[voxel, entry]
            voxel += 1
