"""Conjugate gradients on the stencil, preconditioned by the diagonal."""

from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import ConvergenceError
from neurotpst.runtime.compiled import in_parallel, kernel
from neurotpst.solve.differences.stencil import RUN, Stencil, add_diagonal, add_roughness

MAX_STEPS = 5000
# A point with no data may lie in no difference at all. This weight ties it to its first guess.
WEIGHT_OF_A_GUESS = np.float32(1e-4)


class StencilEquations:
    """(D + R) x = b. D is 1 where `observed`, and R is the roughness under `factor` × `tensors`."""

    def __init__(self, stencil: Stencil, observed: Bools, tensors: Floats, factor: float) -> None:
        weights = stencil.flat(np.maximum(observed, WEIGHT_OF_A_GUESS))
        weights[stencil.rim] = WEIGHT_OF_A_GUESS
        self.stencil = stencil
        self._weights = weights
        self._terms = stencil.starts, stencil.steps, stencil.fits, stencil.in_runs(tensors, factor)
        self._inverse = weights.copy()
        add_diagonal(*self._terms, self._inverse)
        np.divide(weights > 0, self._inverse, out=self._inverse, where=self._inverse > 0)

    def fit(self, values: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """The flat volume of the fit to (n,) `values`, from them or from a `start` that is nearer.

        What it takes from them is solved for, since that is only as large as the noise.
        """
        near = self.stencil.continued(values if start is None else start)
        data = near if start is None else self.stencil.continued(values)
        taken = data - near
        residual = -self._weights * taken
        self._add_roughness(near, residual)
        data -= self._iterate(taken, residual, tolerance)
        return data

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """The flat volume of the solution for an (n,) b, to about `tolerance` of its own size."""
        return self._iterate(np.zeros_like(self._weights), self.stencil.flat(right), tolerance)

    def _iterate(self, x: Floats, r: Floats, tolerance: float) -> Floats:
        """It stops once its latest steps gain less than `tolerance`² of the solution's squares."""
        stencil = self.stencil
        p, q = np.zeros((2, len(r)), np.float32)
        vectors = stencil.starts, self._weights, self._inverse, x, r, p, q
        rho = self._advance(vectors, 0.0)[0]
        ratio = 0.0
        gains = [0.0]
        while len(gains) <= MAX_STEPS and np.isfinite(rho):
            if not rho:
                return x
            curvature = sum(in_parallel(_redirect, stencil.slabs, np.float32(ratio), vectors))
            length = rho / (curvature + self._add_roughness(p, q))
            gains.append(gains[-1] + length * rho)
            previous = rho
            rho, size = self._advance(vectors, length)
            ratio = rho / previous
            latest = gains[-1] - gains[max(len(gains) - 3 - len(gains) // 8, 0)]
            if latest <= tolerance**2 * size:
                return x
        raise ConvergenceError(
            f"The solver did not converge in {len(gains) - 1} steps, so there is no result. "
            "Try --no-adaptive or --fwhm."
        )

    def _advance(self, vectors: tuple[Floats | Ints, ...], length: float) -> Floats:
        sums = in_parallel(_advance, self.stencil.slabs, np.float32(length), vectors)
        return np.asarray(np.sum(sums, axis=0))

    def _add_roughness(self, u: Floats, out: Floats) -> float:
        halves = self.stencil.slabs[::2], self.stencil.slabs[1::2]
        return sum(sum(in_parallel(add_roughness, half, *self._terms, u, out)) for half in halves)


@kernel
def _redirect(span: tuple[int, int], ratio: float, vectors: tuple[Any, ...]) -> float:
    """The next direction p, and the data's part of q = Ap and of p · q."""
    starts, weights, inverse, _, r, p, q = vectors
    total = 0.0
    for first in starts[span[0] : span[1]]:
        of_run = np.float32(0)
        for k in range(np.uint64(RUN)):
            i = first + k
            p[i] = direction = inverse[i] * r[i] + ratio * p[i]
            q[i] = weighted = weights[i] * direction
            of_run += direction * weighted
        total += float(of_run)
    return total


@kernel
def _advance(span: tuple[int, int], length: float, vectors: tuple[Any, ...]) -> tuple[float, float]:
    """Step along p. Returns the preconditioned r · r, and the weighted x · x."""
    starts, weights, inverse, x, r, p, q = vectors
    rho = size = 0.0
    for first in starts[span[0] : span[1]]:
        own_rho = own_size = np.float32(0)
        for k in range(np.uint64(RUN)):
            i = first + k
            x[i] = moved = x[i] + length * p[i]
            own_size += weights[i] * moved * moved
        for k in range(np.uint64(RUN)):
            i = first + k
            r[i] = left = r[i] - length * q[i]
            own_rho += inverse[i] * left * left
        rho += float(own_rho)
        size += float(own_size)
    return rho, size
