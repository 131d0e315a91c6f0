"""Short names for the array types in annotations, and the sums that every layer needs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def rms(values: ArrayLike) -> float:
    """The root mean square, summed in double precision."""
    return float(np.sqrt(np.mean(np.square(values, dtype=np.float64))))


def mean_volume(frames: Iterable[Floats]) -> Floats:
    """Each voxel's mean over the frames in which it is finite; NaN where there are none."""
    total, count = np.zeros(()), np.zeros((), np.int32)
    for frame in frames:
        finite = np.isfinite(frame)
        total, count = total + np.where(finite, frame, 0), count + finite
    return np.asarray(np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0))
