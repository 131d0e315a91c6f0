"""The wild bootstrap (section 5.4 of the paper), in memory that does not grow with the draws."""

from collections.abc import Iterator

import numpy as np

from neurotpst.arrays import Floats, sds_holding
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import BATCH

_ROOT_5 = np.sqrt(5)


def mammen_weights(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
    """Two-point weights of mean 0 and of second and third moment 1."""
    is_low = rng.random(shape, dtype=np.float32) < (5 + _ROOT_5) / 10
    return np.asarray((1 + _ROOT_5) / 2 - _ROOT_5 * is_low)


def batches(n_draws: int, batch: int = BATCH) -> Iterator[int]:
    """How many draws to fit at once, until all are done."""
    for done in range(0, n_draws, batch):
        progress("Bootstrapping", done, n_draws)
        yield min(batch, n_draws - done)


def interval(
    fitted: Floats, se: Floats, level: float, non_negative: bool = False
) -> dict[str, Floats]:
    """The `lower` and `upper` ends of pointwise normal intervals."""
    half_width = se * sds_holding(level)
    lower = np.maximum(fitted - half_width, 0 if non_negative else -np.inf)
    return {"lower": lower, "upper": fitted + half_width}
