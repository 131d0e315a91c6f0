"""Searching a series' residual, at several scales, for places that noise does not explain."""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats, Ints, sampled, sds_holding
from neurotpst.mesh.voxels import Voxels
from neurotpst.volume.series.cells import Cells, row_blocks
from neurotpst.volume.series.levels import Levels

# The SDs of the blurs, in cells, and the normal deviate that a place must pass. Fine scales give
# noise more places to try, and longer tails than a bound on normal deviates allows for.
_THRESHOLDS = {0.0: 5.5, 0.7: 4.9, 1.4: 4.7, 2.8: 4.7}
# Neighbouring frames are also summed in runs of this many, and those sums again.
_RUN = 4
_SLABS = 7
# Through a filter of a smaller SD than this, in voxels, a single voxel can be a place.
_NEARLY_WHITE = 0.6
# The median, and the 90th and 99th percentiles, of the size of unit Gaussian noise.
_QUANTILES = 0.5, 0.9, 0.99
_GAUSSIAN = tuple(map(sds_holding, _QUANTILES))


class Search:
    """Frames that are neighbours in the `order` are also searched together."""

    def __init__(self, voxels: Voxels, cells: Cells, levels: Levels, order: Ints) -> None:
        self._voxels = voxels
        self._order = order
        self._level = levels.shared[:, None] * levels.by_frame
        self._scales = [(cells, width, np.arange(len(cells.counts))) for width in _THRESHOLDS]
        if levels.widths.min() < _NEARLY_WHITE:
            single = Cells(voxels.mask, voxels.grid.voxel_size, 1)
            self._scales.insert(0, (single, 0, cells.of_voxel))

    def places(self, residual: Floats) -> list[tuple[Floats, float]]:
        """For each scale that has some: (k, 3) centres in voxel indices, and their SD in mm.

        `residual` is (n, frames), with noise of the given levels.
        """
        voxels = self._voxels
        deviates = []
        found = []
        for cells, width, level_rows in self._scales:
            scores = cells.smoothed(cells.pooling @ residual, width)
            for rows in row_blocks(scores):
                scores[rows] = (scores[rows] / self._level[level_rows[rows]])[:, self._order]
            deviates.append(_deviates(scores, may_be_skewed=width < 1)[cells.of_voxel])
        for deviate, (_, width, _) in zip(deviates, self._scales, strict=True):
            deviate[deviate <= _THRESHOLDS[width]] = 0
        best = voxels.volume(np.max(deviates, axis=0))
        for (cells, width, _), deviate in zip(self._scales, deviates, strict=True):
            if not deviate.any():
                continue
            sd = float(np.prod(cells.size) ** (1 / 3) * np.sqrt(width**2 + 1 / 12))
            radii = np.ceil(1.5 * sd / voxels.grid.voxel_size).astype(int)
            nearby = ndimage.maximum_filter(best, 2 * radii + 1)[voxels.mask]
            peaks = np.unique(cells.of_voxel[(deviate >= nearby) & (deviate > 0)])
            if len(peaks):
                sums = cells.pooling @ np.argwhere(voxels.mask)
                found.append((sums[peaks] / cells.counts[peaks, None], sd))
        return found


def _deviates(scores: Floats, may_be_skewed: bool) -> Floats:
    """How unlike noise each row of the (places, frames) `scores` is, as a normal deviate.

    Most places hold noise alone, so each frame's own quantiles tell its noise at this scale.
    """
    sample = np.abs(sampled(scores))
    # Noise is in every slab of the mask, and a focus in few.
    slabs = np.array_split(sample, min(_SLABS, len(sample)))
    quantiles = np.median([np.quantile(slab, _QUANTILES, axis=0) for slab in slabs], axis=0)
    # A frame that the components explain well is no more sensitive than a typical one.
    median, high, top = np.maximum(quantiles, np.median(quantiles, axis=1)[:, None] + 1e-6)
    unit = median / _GAUSSIAN[0]
    power = np.ones(len(median))
    if may_be_skewed:
        # A frame of few counts has spiky noise. A power brings its tail down to the Gaussian's.
        expected = np.log(_GAUSSIAN[2] / _GAUSSIAN[1])
        power = expected / np.maximum(np.log(top / high), expected)
        unit = high / _GAUSSIAN[1] ** (1 / power)
    deviates = np.empty(len(scores), np.float32)
    for rows in row_blocks(scores):
        sizes = (np.abs(scores[rows]) / unit.astype(np.float32)) ** power.astype(np.float32)
        deviates[rows] = _strongest_test(np.copysign(sizes, scores[rows]))
    return deviates


def _strongest_test(scores: Floats) -> Floats:
    """The best of the tests for one frame, for all frames, and for runs of frames."""
    squares = np.abs(scores).max(axis=1) ** 2 - 2 * np.log(2 * scores.shape[1])
    while True:
        count = scores.shape[1]
        mean = np.maximum(np.einsum("ij,ij->i", scores, scores) / count, 1)
        # The deviance of a chi-squared, whose root is close to normal.
        squares = np.maximum(squares, count * (mean - 1 - np.log(mean)))
        if count < 3 * _RUN:
            return np.asarray(np.sqrt(np.maximum(squares, 0)))
        starts = np.arange(0, count, _RUN)
        lengths = np.diff(starts, append=count).astype(np.float32)
        scores = np.add.reduceat(scores, starts, axis=1) / np.sqrt(lengths)
