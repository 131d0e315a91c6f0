"""Short names for the array types in annotations, and the sums that every layer needs."""

from collections.abc import Iterable, Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def rms(values: ArrayLike) -> float:
    """The root mean square, summed in double precision."""
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def sampled(values: NDArray[Any]) -> NDArray[Any]:
    """Evenly spaced rows that tell a quantile well: a median's SE is 1.25 / √n SDs, here 0.5%."""
    return values[:: 1 + len(values) // 100_000]


def sds_holding(share: float) -> float:
    """The size, in SDs, below which this `share` of a normal variable's values lie."""
    return NormalDist().inv_cdf((1 + share) / 2)


def rows_of_product(weights: Floats, rows: Floats) -> Iterator[Floats]:
    """Yield the rows of (m, k) `weights` times (k, n) `rows`, made a few at a time."""
    step = 16
    for first in range(0, len(weights), step):
        yield from weights[first : first + step].astype(np.float32) @ rows


class RunningMean:
    """Each voxel's mean over the frames that were added, and in which it is finite."""

    def __init__(self) -> None:
        self._total = np.zeros(())
        self._count = np.zeros((), np.int32)

    def add(self, frame: Floats) -> None:
        """Count one more."""
        finite = np.isfinite(frame)
        self._total = self._total + np.where(finite, frame, 0)
        self._count = self._count + finite

    def result(self) -> Floats:
        """Return it, with NaN where no frame had a value."""
        mean = np.full(self._total.shape, np.nan)
        return np.asarray(np.divide(self._total, self._count, out=mean, where=self._count > 0))


def mean_volume(frames: Iterable[Floats]) -> Floats:
    """Each voxel's mean over the frames in which it is finite; NaN where there are none."""
    mean = RunningMean()
    for frame in frames:
        mean.add(frame)
    return mean.result()
