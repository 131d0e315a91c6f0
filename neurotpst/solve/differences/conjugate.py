"""Conjugate gradients on the stencil, preconditioned by the diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import ConvergenceError
from neurotpst.runtime.compiled import in_parallel, kernel
from neurotpst.runtime.lanes import WIDE, load, store, total, widen, zeros
from neurotpst.solve.differences.roughness import add_diagonal, add_roughness
from neurotpst.solve.differences.stencil import Stencil

MAX_STEPS = 5000
# A point with no data may lie in no difference at all. This weight ties it to its first guess.
WEIGHT_OF_A_GUESS = np.float32(1e-4)


class StencilEquations:
    """(D + R) x = b. D is 1 where `observed`, and R is the roughness under `factor` × `tensors`."""

    def __init__(self, stencil: Stencil, observed: Bools, tensors: Floats, factor: float) -> None:
        self.stencil = stencil
        self._weights = stencil.flat(np.maximum(observed, WEIGHT_OF_A_GUESS))
        self._weights[stencil.rim] = WEIGHT_OF_A_GUESS
        self._terms = stencil.runs, stencil.steps, stencil.fits, stencil.in_runs(tensors, factor)
        diagonal = stencil.zeros()
        self._in_turns(add_diagonal, diagonal)
        diagonal += self._weights
        self._inverse = np.divide(1, diagonal, out=diagonal, where=self._weights > 0)

    def fit(self, values: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        """The flat volume of the fit to (n,) `values`, from them or from a `start` that is nearer.

        What it takes from them is solved for, since that is only as large as the noise.
        """
        data = self.stencil.continued(values)
        near = data if start is None else self.stencil.continued(start)
        taken = self.stencil.zeros()
        residual = self.stencil.zeros()
        if start is not None:
            in_parallel(_begin, self.stencil.slabs, self._vectors(taken, residual, near, data))
        self._in_turns(add_roughness, near, residual)
        del near
        data -= self._iterate(taken, residual, tolerance)
        return data

    def solve(self, right: Floats, tolerance: float) -> Floats:
        """The flat volume of the solution for an (n,) b, to about `tolerance` of its own size."""
        return self._iterate(self.stencil.zeros(), self.stencil.flat(right), tolerance)

    def _iterate(self, x: Floats, r: Floats, tolerance: float) -> Floats:
        """It stops once its latest steps gain less than `tolerance`² of the solution's squares."""
        p = self.stencil.zeros()
        q = self.stencil.zeros()
        vectors = self._vectors(x, r, p, q)
        rho = self._advance(vectors, 0.0)[0]
        ratio = 0.0
        gains = [0.0]
        while len(gains) <= MAX_STEPS and np.isfinite(rho):
            if not rho:
                return x
            curvature = sum(in_parallel(_redirect, self.stencil.slabs, np.float32(ratio), vectors))
            length = rho / (curvature + sum(self._in_turns(add_roughness, p, q)))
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

    def _vectors(self, *volumes: Floats) -> tuple[Any, ...]:
        return self.stencil.runs, self._weights, self._inverse, *volumes

    def _advance(self, vectors: tuple[Any, ...], length: float) -> Floats:
        sums = in_parallel(_advance, self.stencil.slabs, np.float32(length), vectors)
        return np.asarray(np.sum(sums, axis=0))

    def _in_turns(self, add: Callable[..., Any], *volumes: Floats) -> list[Any]:
        """Neighbouring slabs write to the same points, so the even ones go before the odd."""
        even = in_parallel(add, self.stencil.slabs[::2], *self._terms, *volumes)
        return even + in_parallel(add, self.stencil.slabs[1::2], *self._terms, *volumes)


@kernel
def _begin(span: tuple[int, int], vectors: tuple[Any, ...]) -> None:
    """What a start that is `near` takes from the `data`, and that part of its residual."""
    runs, weights, _, x, r, near, data = vectors
    for run in runs[span[0] : span[1]]:
        taken = load(data, run, WIDE) - load(near, run, WIDE)
        store(x, run, taken)
        store(r, run, -1.0 * load(weights, run, WIDE) * taken)


@kernel
def _redirect(span: tuple[int, int], ratio: float, vectors: tuple[Any, ...]) -> float:
    """The next direction p, and the data's part of q = Ap and of p · q."""
    runs, weights, inverse, _, r, p, q = vectors
    curvature = widen(zeros(WIDE))
    for run in runs[span[0] : span[1]]:
        direction = load(inverse, run, WIDE) * load(r, run, WIDE) + ratio * load(p, run, WIDE)
        weighted = load(weights, run, WIDE) * direction
        store(p, run, direction)
        store(q, run, weighted)
        curvature = curvature + widen(direction * weighted)
    return float(total(curvature))


@kernel
def _advance(span: tuple[int, int], length: float, vectors: tuple[Any, ...]) -> tuple[float, float]:
    """Step along p. Returns the preconditioned r · r, and the weighted x · x."""
    runs, weights, inverse, x, r, p, q = vectors
    rho = size = widen(zeros(WIDE))
    for run in runs[span[0] : span[1]]:
        moved = load(x, run, WIDE) + length * load(p, run, WIDE)
        left = load(r, run, WIDE) - length * load(q, run, WIDE)
        store(x, run, moved)
        store(r, run, left)
        size = size + widen(load(weights, run, WIDE) * moved * moved)
        rho = rho + widen(load(inverse, run, WIDE) * left * left)
    return float(total(rho)), float(total(size))
