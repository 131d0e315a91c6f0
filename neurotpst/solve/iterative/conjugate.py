"""Preconditioned conjugate gradients for many right-hand sides in one pass."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import ConvergenceError
from neurotpst.runtime.compiled import in_parallel
from neurotpst.runtime.lanes import aligned_zeros
from neurotpst.solve.iterative import sweeps
from neurotpst.solve.iterative.sweeps import SweepOrder

MAX_STEPS = 5000
STEPS_BETWEEN_TESTS = 3


@dataclass(frozen=True)
class ScaledMatrix:
    """A matrix in the form that `sweeps` describes, with a correction of smooth errors or none."""

    lower: sweeps.Triangle
    order: SweepOrder
    correction: Callable[[Floats], Floats] | None = None


def conjugate_gradients(
    matrix: ScaledMatrix, right: Floats, sum_of_squares: float, tolerance: float
) -> Floats:
    """Solve for the (n, width) right-hand sides of least-squares problems.

    Each one's objective starts at `sum_of_squares`, and ends near the noise's. The iteration stops
    when its latest steps have lowered that by less than `tolerance`² of what is left, so the fit is
    within about `tolerance` noise SDs.
    """
    lower = matrix.lower
    _, slabs, separators = matrix.order
    width = (0,) * right.shape[1]
    x, r, p, t, s = aligned_zeros((5, *right.shape), right.dtype)
    even = list(pairwise(np.linspace(0, len(x), len(slabs) + 1, dtype=int).tolist()))
    sweeps.solve_down((0, len(x)), lower, right, t, r, width)
    previous = np.zeros(len(width))
    current = np.einsum("ij,ij->j", r, r, dtype=float)
    # Below this floor the objective is lost in rounding.
    floor = 100 * np.finfo(right.dtype).eps * sum_of_squares
    gains = [np.zeros(len(width))]
    running = np.ones(len(width), dtype=bool)

    def over(top: Floats, bottom: Floats) -> Floats:
        """0 for the columns that are finished, so that they stay as they are."""
        return np.asarray(top / np.where(running & (bottom > 0), bottom, np.inf), right.dtype)

    def up_and_down(slab: sweeps.Span) -> Floats:
        sweeps.solve_up(slab, lower, t, width)
        return sweeps.solve_down(slab, lower, p, t, s, width)

    while len(gains) <= MAX_STEPS and np.isfinite(current).all():
        z = r
        if matrix.correction:
            z = np.ascontiguousarray(r + matrix.correction(r))
            current = np.einsum("ij,ij->j", r, z)
        in_parallel(sweeps.redirect, even, over(current, previous), z, p, t, width)
        in_parallel(sweeps.solve_up, separators, lower, t, width)
        shares = in_parallel(up_and_down, slabs)
        shares += in_parallel(sweeps.solve_down, separators, lower, p, t, s, width)
        length = over(current, np.sum(shares, axis=0))
        gains.append(gains[-1] + length * current)
        shares = in_parallel(sweeps.advance, even, length, t, s, x, r, width)
        previous = current
        current = np.sum(shares, axis=0)
        if matrix.correction or len(gains) % STEPS_BETWEEN_TESTS == 1:
            left = np.maximum(sum_of_squares - gains[-1], floor)
            latest = gains[-1] - gains[max(len(gains) - 1 - max(2, len(gains) // 8), 0)]
            running &= ~(latest <= tolerance**2 * left) & ~(current <= 1e-20 * floor)
        if not running.any() and np.isfinite(current).all():
            return np.asarray(x)
    raise ConvergenceError(
        f"The solver did not converge in {len(gains) - 1} steps, so there is no result. "
        "Try a less extreme amount of smoothing, a lower degree or a mesh of better shape."
    )
