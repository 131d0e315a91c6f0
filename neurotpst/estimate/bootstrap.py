"""The wild bootstrap (section 5.4 of the paper), in memory that does not grow with the draws."""

from collections.abc import Callable, Iterator
from statistics import NormalDist

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.runtime.messages import progress
from neurotpst.solve.iterative.system import BATCH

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
    half_width = se * NormalDist().inv_cdf((1 + level) / 2)
    lower = np.maximum(fitted - half_width, 0 if non_negative else -np.inf)
    return {"lower": lower, "upper": fitted + half_width}


def wild_standard_error(
    smooth: Callable[[Floats], Floats],
    residuals: Floats,
    n_draws: int,
    seed: int | np.random.Generator | None,
) -> Floats:
    """The SD of a linear `smooth`, from (n, k) to (m, k), under independent noise.

    The (n,) `residuals` are corrected for what the fit absorbed.
    """
    rng, total = np.random.default_rng(seed), np.zeros(1)
    for count in batches(n_draws):
        smoothed = smooth((residuals * mammen_weights(rng, (count, len(residuals)))).T)
        # The mean is known to be 0, so the paper's divisor B is also the unbiased one.
        total = total + np.einsum("ij,ij->i", smoothed, smoothed, dtype=float)
    return np.asarray(np.sqrt(total / n_draws))
