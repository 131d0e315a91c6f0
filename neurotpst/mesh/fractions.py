"""Labels on another grid: each one's share of each voxel, or the one at each voxel's centre."""

from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.grid import Grid
from neurotpst.runtime.compiled import in_parallel, inner_kernel, kernel

# Faces that are nearer than this share of a voxel are one, however the affines were rounded.
_ROUNDING = 5e-3


def numbered(volume: Ints | Floats) -> tuple[Ints, Ints]:
    """Return 0 and a `volume`'s other labels in order, and a volume of each voxel's place there."""
    labelled = np.flatnonzero(volume)
    values = volume.take(labelled)
    labels = np.r_[0, np.unique(values)].astype(np.int64)
    numbers = np.zeros(volume.shape, np.min_scalar_type(len(labels)))
    numbers.put(labelled, 1 + np.searchsorted(labels[1:], values))
    return labels, numbers


def label_fractions(numbers: Ints, source: Grid, target: Grid) -> Any:
    """Return the CSR (target voxels in C order, labels) shares, whose rows add up to 1.

    `numbers` is a volume of labels from 0 up on the `source` grid, and 0 lies all around it. The
    shares are exact if the grids' axes are parallel. Otherwise a voxel is cut into near cubes, and
    each is turned to the source's axes.
    """
    to_source = np.linalg.solve(source.affine, target.affine)[:3]
    linear = to_source[:, :3]
    is_oblique = (np.abs(linear) > 0.05 * np.abs(linear).max(axis=0)).sum(axis=0) > 1
    steps = np.where(is_oblique, np.rint(target.voxel_size / target.voxel_size.min()), 1)
    steps = np.minimum(steps, 8).astype(int)
    offsets = ((np.argwhere(np.ones(steps)) + 0.5) / steps - 0.5) @ linear.T
    return _shares(numbers, to_source, target, offsets, np.linalg.norm(linear / steps, axis=1))


def nearest_labels(numbers: Ints, source: Grid, target: Grid) -> Ints:
    """Return the volume of the labels at the `target`'s centres, as `label_fractions` has them.

    A centre on a face lies in several voxels. It takes the label that most of them have, and of
    equals the one with the fewest voxels but 0. So no direction is preferred, and nothing shifts.
    """
    to_source = np.linalg.solve(source.affine, target.affine)[:3]
    shares = _shares(numbers, to_source, target, np.zeros((1, 3)), np.zeros(3))
    starts = shares.indptr[:-1]
    if len(shares.indices) == len(starts):
        return np.asarray(shares.indices.reshape(target.shape))
    present, firsts, sizes = np.unique(numbers, return_index=True, return_counts=True)
    # From the least preferred. Where labels are as large, their places decide, not their numbers.
    by_rank = np.r_[0, present[np.lexsort((firsts, -sizes))]]
    ranks = np.zeros(present.max() + 1, np.int64)
    ranks[by_rank] = np.arange(len(by_rank))
    ranks[0] = 0
    votes = np.rint(8 * shares.data).astype(np.int64) * len(by_rank) + ranks[shares.indices]
    chosen = np.maximum.reduceat(votes, starts) % len(by_rank)
    return np.asarray(by_rank[chosen].reshape(target.shape))


def _shares(numbers: Ints, to_source: Floats, target: Grid, offsets: Floats, edges: Floats) -> Any:
    """Those of boxes of (3,) `edges`, at (k, 3) `offsets` from each centre, in source voxels."""
    volume = np.ascontiguousarray(numbers, np.int32)
    boxes = np.ascontiguousarray(offsets[:, None] + 0.5 + [-edges / 2, edges / 2])
    n_labels = int(numbers.max()) + 1
    most = min(len(boxes) * int(np.prod(np.ceil(edges) + 2)), n_labels)
    tolerance = _ROUNDING * float(np.clip(edges.min() or 1, 0.1, 1))
    _, height, depth = target.shape

    def of_plane(plane: int) -> Any:
        starts = np.zeros(height * depth + 1, np.int32)
        labels = np.empty(height * depth * most, np.int32)
        shares = np.empty(len(labels))
        place = plane, height, depth
        _add_overlaps(volume, to_source, boxes, tolerance, place, starts, labels, shares)
        entries = shares[: starts[-1]].copy(), labels[: starts[-1]].copy(), starts
        return sparse.csr_array(entries, (height * depth, n_labels))

    return sparse.vstack(in_parallel(of_plane, range(target.shape[0])), format="csr")


@kernel
def _add_overlaps(
    volume: Ints,
    to_source: Floats,
    boxes: Floats,
    tolerance: float,
    plane: tuple[int, int, int],
    starts: Ints,
    labels: Ints,
    shares: Floats,
) -> None:
    """Fill the rows of a CSR array with each label's share of the (k, 2, 3) `boxes` of a voxel."""
    i, height, depth = plane
    low = np.empty(3)
    high = np.empty(3)
    end = 0
    for row in range(height * depth):
        j, k = divmod(row, depth)
        for box in range(len(boxes)):
            weight = 1 / len(boxes)
            for axis in range(3):
                centre = to_source[axis, 0] * i + to_source[axis, 1] * j + to_source[axis, 2] * k
                start, stop = boxes[box, 0, axis], boxes[box, 1, axis]
                low[axis], high[axis] = _span(centre + to_source[axis, 3], start, stop, tolerance)
                weight /= high[axis] - low[axis]
            for x in range(int(np.floor(low[0])), int(np.ceil(high[0]))):
                across = weight * (min(x + 1, high[0]) - max(x, low[0]))
                for y in range(int(np.floor(low[1])), int(np.ceil(high[1]))):
                    area = across * (min(y + 1, high[1]) - max(y, low[1]))
                    is_inside = 0 <= x < volume.shape[0] and 0 <= y < volume.shape[1]
                    for z in range(int(np.floor(low[2])), int(np.ceil(high[2]))):
                        label = 0
                        if is_inside and 0 <= z < volume.shape[2]:
                            label = volume[np.uint64(x), np.uint64(y), np.uint64(z)]
                        entry = starts[row]
                        while entry < end and labels[entry] != label:
                            entry += 1
                        if entry == end:
                            labels[end] = label
                            shares[end] = 0
                            end += 1
                        shares[entry] += area * (min(z + 1, high[2]) - max(z, low[2]))
        starts[row + 1] = end


@inner_kernel
def _span(centre: float, start: float, stop: float, tolerance: float) -> tuple[float, float]:
    """Return where a box starts and stops. A point stands for all the voxels that it touches."""
    first = centre + start
    last = centre + stop
    first = np.rint(first) if abs(first - np.rint(first)) < tolerance else first
    last = np.rint(last) if abs(last - np.rint(last)) < tolerance else last
    return (first, last) if first < last else (np.ceil(first) - 1, np.floor(last) + 1)
