"""Preconditioned conjugate gradients for many right-hand sides in one pass."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats
from neurotpst.errors import ConvergenceError
from neurotpst.runtime.compiled import current_threads, in_parallel
from neurotpst.runtime.lanes import aligned_zeros
from neurotpst.solve.iterative import sweeps
from neurotpst.solve.iterative.ordering import SweepOrder
from neurotpst.solve.iterative.steps import step_tasks, take_steps

MAX_STEPS = 5000
STEPS_BETWEEN_TESTS = 3


@dataclass(frozen=True)
class ScaledMatrix:
    """A matrix in the form that `sweeps` describes, with a correction of smooth errors or none."""

    lower: sweeps.Triangle
    order: SweepOrder
    correction: Callable[[Floats], Floats] | None = None

    def times(self, vectors: Floats) -> Floats:
        """The product with (n, k) `vectors`."""
        starts, columns, values = self.lower
        pattern = values, columns.view(np.int32), starts.view(np.int32)
        lower = sparse.csr_array(pattern, shape=(len(vectors),) * 2)
        diagonal = values[starts[1:] - 1, None]
        return np.asarray(lower @ vectors + lower.T @ vectors - diagonal * vectors)


def conjugate_gradients(
    matrix: ScaledMatrix, right: Floats, sums_of_squares: Floats, tolerance: float
) -> Floats:
    """Solve for the (n, width) right-hand sides of least-squares problems.

    Each problem's objective starts at its entry in `sums_of_squares`, and ends near the noise's
    sum of squares. The iteration stops when its latest steps have lowered the objective by less
    than `tolerance`² of what is left, so the fit is within about `tolerance` noise SDs.
    """
    lower, order, width = matrix.lower, matrix.order, (0,) * right.shape[1]
    x, r, p, t, s = aligned_zeros((5, *right.shape), right.dtype)
    sweeps.solve_down((0, len(x)), lower, right, t, r, np.zeros(len(width)), width)

    tasks, n_steps = step_tasks(order), 1 if matrix.correction else STEPS_BETWEEN_TESTS
    n_tasks, n_threads = len(tasks[0]), min(current_threads(), len(order.slabs))
    team = [member / n_threads for member in range(n_threads)]
    previous, current = np.zeros(len(width)), np.einsum("ij,ij->j", r, r, dtype=float)
    # Below this floor the objective is lost in rounding.
    floor = 100 * np.finfo(right.dtype).eps * sums_of_squares
    gains = np.zeros((0, len(width)))
    running = np.ones(len(width), dtype=bool)
    while len(gains) < MAX_STEPS and np.isfinite(current).all():
        z = r
        if matrix.correction:
            z = np.ascontiguousarray(r + matrix.correction(r))
            current = np.einsum("ij,ij->j", r, z)
        squares, products = (np.zeros((n, n_tasks, len(width))) for n in (n_steps + 2, n_steps))
        squares[:2, 0] = previous, current
        counters = np.zeros((n_steps, n_tasks, 1), np.int64), np.zeros(1, np.int64)
        state = (x, r, z, p, t, s), (squares, products), running
        in_parallel(take_steps, team, tasks, counters, lower, *state, width)

        rho, curvature = squares.sum(axis=1)[1:], products.sum(axis=1)
        previous, current = rho[-2:]
        gains = np.vstack([gains, rho[:-1] ** 2 / np.where(curvature > 0, curvature, np.inf)])
        left = np.maximum(sums_of_squares - gains.sum(axis=0), floor)
        latest = gains[-max(2, len(gains) // 8) :].sum(axis=0)
        running &= ~(latest <= tolerance**2 * left) & ~(current <= 1e-20 * floor)
        if not running.any() and np.isfinite(current).all():
            return np.asarray(x)
    raise ConvergenceError(
        f"The solver did not converge in {len(gains)} steps, so there is no result. "
        "Try a less extreme amount of smoothing, a lower degree or a mesh of better shape."
    )
