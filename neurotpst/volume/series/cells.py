"""A coarse copy of a series, on which smoothing hundreds of frames costs little."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.filters import blur

_NUMBERS_AT_ONCE = 2_000_000


class Cells:
    """The voxels of `mask`, gathered into near-cubes of about `edge` voxels.

    `of_voxel` is each voxel's cell, and `counts` each cell's number of voxels. Arrays have a row
    for each voxel or cell, in C order, and a column for each frame.
    """

    def __init__(self, mask: Bools, voxel_size: Floats, edge: int) -> None:
        steps = np.maximum(np.rint(edge * np.prod(voxel_size) ** (1 / 3) / voxel_size), 1)
        self.steps = steps.astype(int) if edge > 1 else np.ones(3, int)
        self.size = self.steps * voxel_size
        self.mask = np.zeros(-(-np.array(mask.shape) // self.steps), bool)
        places = tuple((np.argwhere(mask) // self.steps).T)
        self.mask[places] = True
        self.of_voxel = (np.cumsum(self.mask).reshape(self.mask.shape) - 1)[places]
        self.counts = np.bincount(self.of_voxel).astype(np.float32)
        n_voxels = len(self.of_voxel)
        entries = np.ones(n_voxels, np.float32), self.of_voxel, np.arange(n_voxels + 1)
        self.pooling = sparse.csc_array(entries, (len(self.counts), n_voxels))

    def blurred(self, columns: Floats, width: float) -> Floats:
        """Each column through a Gaussian whose SD is `width` cells, with 0 around the mask."""
        if not width:
            return columns
        sds = width * np.prod(self.size) ** (1 / 3) / self.size
        volume = np.zeros(self.mask.shape, np.float32)
        result = np.empty_like(columns)
        for frame, column in enumerate(columns.T):
            volume[self.mask] = column
            result[:, frame] = blur(volume, sds)[self.mask]
        return result

    def smoothed(self, sums: Floats, width: float) -> Floats:
        """The cells' `sums`, blurred, and scaled so that noise is no larger at the mask's edge."""
        spread = np.sqrt(self.blurred(self.counts[:, None], width / np.sqrt(2)))
        return np.asarray(self.blurred(sums, width) / spread)

    def n_independent(self, width: float, noise_widths: Floats) -> float:
        """About how many independent values `smoothed` leaves of noise with (3,) `noise_widths`."""
        grains = np.maximum(2 * np.pi * (noise_widths / self.steps) ** 2, 1)
        return float(max(1, len(self.counts) / np.sqrt(grains + 2 * np.pi * width**2).prod()))


def laplacian(mask: Bools) -> Any:
    """Each voxel's departure from its neighbours, as a sparse matrix with rows of length 1."""
    numbers = np.where(mask, np.cumsum(mask, dtype=np.int32).reshape(mask.shape) - 1, -1)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(3)]
    pairs = np.hstack([np.stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines])
    pairs = pairs[:, pairs.min(axis=0) >= 0]
    links = sparse.csr_array((np.ones(pairs.shape[1], np.float32), pairs), (mask.sum(),) * 2)
    links = links + links.T
    degrees = links.sum(axis=1)
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(degrees * (degrees + 1), 1)))
    return (scale @ (sparse.diags_array(degrees) - links)).tocsr()


def detail_covariance(series: Floats, mask: Bools) -> Floats:
    """The sums of products of the Laplacians of the (n, frames) `series`."""
    detail = laplacian(mask)
    return np.asarray(sum(gram(detail[rows] @ series) for rows in row_blocks(series)))


def row_blocks(columns: Floats | Bools) -> Iterator[slice]:
    """Runs of rows, short enough that a copy of one takes little memory."""
    step = max(1, _NUMBERS_AT_ONCE // columns.shape[1])
    return (slice(first, first + step) for first in range(0, len(columns), step))


def gram(columns: Floats) -> Floats:
    """The sums of products of the columns, in double precision."""
    blocks = (columns[rows].astype(float) for rows in row_blocks(columns))
    return np.asarray(sum(block.T @ block for block in blocks))
