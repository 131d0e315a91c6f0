"""The level of the noise in each frame and place, from the series alone.

Frames share their signal and not their noise, so factor analysis tells the two apart. It is done
on fine detail, where what one frame alone shows, as after a movement, counts for least.
"""

from dataclasses import dataclass

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.volume.series.cells import Cells, detail_covariance, gram, laplacian, row_blocks

# Noise is never quite alike in all frames, so a factor must pass the law's edge by this much.
_MARGIN = 1.3
_MOST_ROUNDS = 100
_SETTLED = 2e-3
# No frame's noise is below this share of its detail, which keeps the whitening finite.
_LEAST_SHARE = 1e-4
# The SD, in cells, over which the level is pooled.
_POOLED = 2.0
# Motion correction smooths each frame's finest noise differently. Coarser detail may therefore
# raise a frame's level by this factor. What goes beyond it is that frame's own signal.
_INTERPOLATION = 1.25
_SAMPLE_FRAMES = 8


@dataclass(frozen=True, eq=False)
class Levels:
    """The noise's SD is in proportion to `of_frame` (frames,) × `shared` (cells,) × `by_frame`.

    `by_frame` is (cells, frames). Both maps are about 1. A frame `stands_alone` if it holds much
    that no other does, as after a large movement, or as the only unweighted frame of diffusion MRI.
    `widths` are the (3,) SDs, in voxels, of the Gaussian filter that correlates neighbours as much.
    """

    of_frame: Floats
    shared: Floats
    by_frame: Floats
    stands_alone: Bools
    widths: Floats

    def of_mixtures(self, courses: Floats) -> Floats:
        """The (cells, k) maps of (frames, k) unit mixtures of whitened frames."""
        return np.asarray(np.sqrt(self.by_frame**2 @ courses.astype(np.float32) ** 2))


def measure_levels(series: Floats, missing: Bools, mask: Bools, cells: Cells) -> Levels:
    """The levels in the (n, frames) `series`, whose `missing` entries were filled in."""
    detail = laplacian(mask)
    present = 1 - missing.mean(axis=0)
    widths = _noise_widths(series, mask)
    n_independent = cells.n_independent(0, widths)
    fine, to_noise = _factor_analysis(detail_covariance(series, mask), n_independent, present)
    sizes = np.zeros((len(cells.counts), series.shape[1]), np.float32)
    counts = np.zeros_like(sizes)
    for rows in row_blocks(series):
        pooling = cells.pooling[:, rows]
        observed = ~missing[rows]
        sizes += pooling @ (np.abs(detail[rows] @ series @ to_noise) * observed)
        counts += pooling @ observed.astype(np.float32)
    typical, shared, by_frame = _separated(sizes, counts, cells)

    sums = cells.smoothed(cells.pooling @ series, 0) / shared[:, None]
    covariance = gram(laplacian(cells.mask) @ sums)
    coarse, _ = _factor_analysis(covariance, n_independent, present)
    coarse /= np.median(coarse / fine)
    stands_alone = coarse > (_INTERPOLATION + 1 / np.sqrt(n_independent)) * fine
    # Detail is sparse, so it adds less to typical sizes than to squares.
    robust = typical * np.median(fine / typical)
    of_frame = np.where(stands_alone, robust, coarse) / np.sqrt(len(series))
    return Levels(of_frame, shared, by_frame, stands_alone, widths)


def chance_variance(n_frames: int, n_independent: float) -> float:
    """The most that unit noise gives a principal variance, by the Marchenko-Pastur law."""
    return float(_MARGIN * (1 + np.sqrt(n_frames / n_independent)) ** 2)


def _noise_widths(series: Floats, mask: Bools) -> Floats:
    """From the correlation of neighbours in what the other frames cannot predict of a few."""
    covariance = gram(series)
    ridge = np.diag(1e-4 * np.diag(covariance) + 1e-30)
    precision = np.linalg.inv(covariance + ridge)
    weights = precision[:, np.argsort(np.diag(precision))[:: 1 + len(ridge) // _SAMPLE_FRAMES]]
    volume = np.full(mask.shape, np.nan, np.float32)
    correlations = []
    for unpredicted in (series @ (weights / np.abs(weights).max(axis=0)).astype(np.float32)).T:
        volume[mask] = unpredicted
        steps = [np.diff(volume, axis=axis) for axis in range(3)]
        steps = [step[np.isfinite(step)] for step in steps]
        twice = 2 * np.mean(unpredicted**2) + 1e-30
        correlations.append([1 - np.mean(step**2) / twice if step.size else 0 for step in steps])
    return np.asarray(np.sqrt(-0.25 / np.log(np.clip(np.median(correlations, axis=0), 1e-9, 0.99))))


def _factor_analysis(
    covariance: Floats, n_independent: float, present: Floats
) -> tuple[Floats, Floats]:
    """Each frame's own SD, and the (frames, frames) map from frames to what is their own.

    `present` is the share of each frame that was observed. What was filled in has no noise.
    """
    n_frames = len(covariance)
    totals = np.maximum(np.diag(covariance), 1e-30)
    # Ledermann's bound: more factors would have more unknowns than the covariance has entries.
    most = int((2 * n_frames + 1 - np.sqrt(8 * n_frames + 1)) / 2)
    least = chance_variance(n_frames, n_independent)
    unique = totals
    for _ in range(_MOST_ROUNDS):
        sds = np.sqrt(unique)
        variances, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
        chosen = (variances > least) & (np.arange(n_frames) >= n_frames - most)
        factors = vectors[:, chosen]
        left = 1 - np.sum(factors**2, axis=1)
        rest = totals / unique - factors**2 @ variances[chosen]
        # A frame that is all factor says nothing of its noise, and its level stays.
        change = (np.maximum(rest, 0) + 0.05) / (left + 0.05)
        unique, before = np.clip(unique * change, _LEAST_SHARE**2 * totals, totals), unique
        if np.abs(unique / before - 1).max() < _SETTLED:
            break
    projection = (np.eye(n_frames) - factors @ factors.T) / np.sqrt(np.maximum(left, 1e-6))
    return np.sqrt(unique / present), (projection * sds / sds[:, None]).astype(np.float32)


def _separated(sizes: Floats, counts: Floats, cells: Cells) -> tuple[Floats, Floats, Floats]:
    """Sums of sizes, as a level for each frame, a map for all, and a map for each."""
    of_frame = np.maximum(sizes.sum(axis=0, dtype=float) / counts.sum(axis=0), 1e-12)
    sizes /= of_frame.astype(np.float32)

    def ratio(totals: Floats, weights: Floats) -> Floats:
        """Where there is little to go by, or no noise at all, it leans towards 1."""
        totals = cells.blurred(totals, _POOLED)
        weights = cells.blurred(weights, _POOLED)
        return np.asarray((totals + 0.02 * weights + 1e-3) / (1.02 * weights + 1e-3))

    shared = ratio(sizes.sum(axis=1)[:, None], counts.sum(axis=1)[:, None])
    by_frame = ratio(sizes / shared, counts)
    typical = np.median(by_frame, axis=0)
    return of_frame * typical, shared[:, 0], by_frame / typical
