"""The share of each voxel that each label of a segmentation on another grid takes up."""

from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.grid import Grid
from neurotpst.runtime.compiled import in_parallel, kernel

# A point exactly between two voxels goes the same way, however the affines were rounded.
_TIE_BREAK = 1e-3
_MAX_SAMPLES_PER_EDGE = 5


def label_fractions(numbers: Ints, source: Grid, target: Grid) -> Any:
    """Return the CSR (target voxels in C order, labels) shares, whose rows add up to 1.

    `numbers` is a volume of labels from 0 up on the `source` grid, and 0 lies all around it. Along
    an axis on which the source is no finer, the nearest voxel is taken.
    """
    to_source = np.linalg.solve(source.affine, target.affine)[:3]
    ratios = np.ceil(np.abs(to_source[:, :3]).max(axis=0) - 0.01).astype(int)
    # Twice as fine a grid often shares its centres with the coarse one, and four samples split it.
    steps = np.where(ratios == 2, 4, np.clip(ratios, 1, _MAX_SAMPLES_PER_EDGE))
    offsets = ((np.argwhere(np.ones(steps)) + 0.5) / steps - 0.5) @ to_source[:, :3].T
    points = np.ascontiguousarray(offsets + 0.5 + _TIE_BREAK)
    volume = np.ascontiguousarray(numbers, np.int32)
    n_labels = int(numbers.max()) + 1
    _, height, depth = target.shape

    def of_plane(plane: int) -> Any:
        starts = np.zeros(height * depth + 1, np.int32)
        labels, counts = np.empty((2, height * depth * min(len(points), n_labels)), np.int32)
        _count_labels(volume, to_source, points, (plane, height, depth), starts, labels, counts)
        entries = counts[: starts[-1]] / len(points), labels[: starts[-1]].copy(), starts
        return sparse.csr_array(entries, (height * depth, n_labels))

    return sparse.vstack(in_parallel(of_plane, range(target.shape[0])), format="csr")


@kernel
def _count_labels(
    volume: Ints,
    to_source: Floats,
    points: Floats,
    plane: tuple[int, int, int],
    starts: Ints,
    labels: Ints,
    counts: Ints,
) -> None:
    """Fill the rows of a CSR array with how many of the `points` around a voxel have each label."""
    i, height, depth = plane
    end = 0
    for row in range(height * depth):
        j, k = divmod(row, depth)
        x0 = to_source[0, 0] * i + to_source[0, 1] * j + to_source[0, 2] * k + to_source[0, 3]
        y0 = to_source[1, 0] * i + to_source[1, 1] * j + to_source[1, 2] * k + to_source[1, 3]
        z0 = to_source[2, 0] * i + to_source[2, 1] * j + to_source[2, 2] * k + to_source[2, 3]
        for point in range(len(points)):
            x = x0 + points[point, 0]
            y = y0 + points[point, 1]
            z = z0 + points[point, 2]
            label = 0
            if 0 <= x < volume.shape[0] and 0 <= y < volume.shape[1] and 0 <= z < volume.shape[2]:
                label = volume[np.uint64(x), np.uint64(y), np.uint64(z)]
            entry = starts[row]
            while entry < end and labels[entry] != label:
                entry += 1
            if entry == end:
                labels[end] = label
                counts[end] = 0
                end += 1
            counts[entry] += 1
        starts[row + 1] = end
