"""The wild bootstrap (section 5.4 of the paper), in memory that does not grow with the draws."""

from collections.abc import Callable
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


def spread(
    smooth: Callable[[Floats], Floats],
    draw: Callable[[np.random.Generator], Floats],
    n_draws: int,
    rng: np.random.Generator,
    batch: int = BATCH,
) -> Floats:
    """The SD of a linear `smooth`, from (n, k) to (m, k), over draws of (n,) zero-mean noise."""
    total: Floats | float = 0.0
    for done in range(0, n_draws, batch):
        progress("Bootstrapping", done, n_draws)
        smoothed = smooth(np.transpose([draw(rng) for _ in range(min(batch, n_draws - done))]))
        # The mean is known to be 0, so the paper's divisor B is also the unbiased one.
        total = total + np.einsum("ij,ij->i", smoothed, smoothed, dtype=float)
    return np.asarray(np.sqrt(total / n_draws))


def interval(fitted: Floats, se: Floats, level: float) -> dict[str, Floats]:
    """The `lower` and `upper` ends of pointwise normal intervals."""
    half_width = se * NormalDist().inv_cdf((1 + level) / 2)
    return {"lower": fitted - half_width, "upper": fitted + half_width}


def wild_standard_error(
    smooth: Callable[[Floats], Floats],
    residuals: Floats,
    n_draws: int,
    seed: int | np.random.Generator | None,
) -> Floats:
    """`spread` for independent noise, from (n,) residuals corrected for what the fit absorbed."""

    def draw(rng: np.random.Generator) -> Floats:
        return residuals * mammen_weights(rng, len(residuals))

    return spread(smooth, draw, n_draws, np.random.default_rng(seed))
