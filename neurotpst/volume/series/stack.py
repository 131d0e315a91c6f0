"""A series as one matrix, with what a frame lacks filled in from the frames that have it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.messages import warn
from neurotpst.volume.series.cells import gram

_ROUNDS = 6
# A share of each frame's variance. It keeps frames that repeat one another from being singular.
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Stack:
    """The frames that vary, which have the `numbers`: float32 (n, frames) `values`.

    A frame is `means` + `units` × `values`. `noise` is what a replicate shows of the noise in
    `values`, or NaN. `flat` holds each other frame's one value, or NaN if it has none.
    """

    numbers: Ints
    values: Floats
    missing: Bools
    means: Floats
    units: Floats
    noise: Floats | None
    flat: dict[int, float]

    @cached_property
    def observed(self) -> Bools:
        """The (n,) voxels that some frame has."""
        return np.asarray(~self.missing.all(axis=1))

    def image(self, course: Floats) -> Floats:
        """The (n,) mixture of the frames by a (frames,) `course`; NaN where none has a value."""
        return np.where(self.observed, self.values @ course.astype(np.float32), np.nan).astype(
            float
        )

    def noise_in(self, course: Floats) -> Floats:
        """The same mixture of `noise`, made up for gaps; NaN where most of it is missing."""
        assert self.noise is not None
        weights = course.astype(np.float32)
        known = ~np.isnan(self.noise) @ weights**2
        known[known < 0.5] = np.nan
        return np.asarray(np.nan_to_num(self.noise) @ weights / np.sqrt(known), float)

    def rescale(self, units: Floats) -> None:
        """Make these (frames,) amounts of `values` the new units."""
        for matrix in (self.values, self.noise):
            if matrix is not None:
                matrix /= units.astype(np.float32)
        self.units[:] *= units


def stacked(frames: Iterable[tuple[Floats, Floats | None]], shape: tuple[int, int]) -> Stack:
    """From each frame's (n,) values and replicate, NaN where missing. `shape` is (n, frames)."""
    values, noise = np.empty(shape, np.float32), None
    numbers: list[int] = []
    means, units, flat = [], [], {}
    for number, (frame, replicate) in enumerate(frames):
        if not np.fmax.reduce(frame) > np.fmin.reduce(frame):
            flat[number] = float(np.fmax.reduce(frame))
            continue
        known = frame[~np.isnan(frame)]
        mean, unit = known.mean(), known.std()
        values[:, len(numbers)] = (frame - mean) / unit
        if replicate is not None:
            noise = np.empty(shape, np.float32) if noise is None else noise
            noise[:, len(numbers)] = (frame - replicate) / (np.sqrt(2) * unit)
        numbers.append(number)
        means.append(mean)
        units.append(unit)
    values = np.ascontiguousarray(values[:, : len(numbers)])
    noise = None if noise is None else np.ascontiguousarray(noise[:, : len(numbers)])
    if noise is not None and not np.nan_to_num(noise).any(axis=0).all():
        warn("The replicate lacks some frames, so the noise was measured from the series itself.")
        noise = None
    missing = np.isnan(values)
    _fill(values, missing)
    return Stack(np.array(numbers), values, missing, np.array(means), np.array(units), noise, flat)


def _fill(values: Floats, missing: Bools) -> None:
    """Each gap takes its regression on the other frames: EM for a Gaussian with missing values."""
    values[missing] = 0
    lacking = np.flatnonzero((missing & ~missing.all(axis=1, keepdims=True)).any(axis=0))
    shares, unexplained = missing.mean(axis=0), np.ones(values.shape[1])
    for _ in range(_ROUNDS if len(lacking) else 0):
        centre = values.mean(axis=0, dtype=float)
        covariance = gram(values) / len(values) - np.outer(centre, centre)
        precision = np.linalg.inv(covariance + np.diag(shares * unexplained + _RIDGE))
        unexplained = 1 / np.diag(precision)
        for frame in lacking:
            rows, weights = missing[:, frame], precision[frame] * unexplained[frame]
            values[rows, frame] -= values[rows] @ weights.astype(np.float32) - centre @ weights
