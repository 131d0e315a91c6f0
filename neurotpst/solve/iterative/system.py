"""The soft spline's least-squares problem, solved iteratively."""

from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats
from neurotpst.runtime.compiled import beside, in_parallel, spans
from neurotpst.solve.iterative.coarse import coarse_correction
from neurotpst.solve.iterative.conjugate import ScaledMatrix, conjugate_gradients
from neurotpst.solve.iterative.planes import PlaneFit
from neurotpst.solve.iterative.space import SoftSpace
from neurotpst.solve.iterative.sweeps import OMEGA, Triangle, scale_sum
from neurotpst.solve.protocol import BATCH
from neurotpst.spline.soft_penalty import symmetric

TOLERANCE = 2e-3
# Stiffness is the penalty's trace over the data's. Past this, rounding the matrix to single
# precision would show in the fit, and sweeps alone would be slow.
_STIFF = 2e4
# Outside this range the fit no longer changes: it interpolates, or it is a plane.
_STIFFNESS_RANGE = (1e-4, 1e12)


class IterativeSystem:
    """Minimises Σ wᵢ(yᵢ − s(pᵢ))² + λ·(soft penalty), for any finite values y."""

    _latest: tuple[float, ScaledMatrix, Floats] | None

    def __init__(self, space: SoftSpace, weights: Floats) -> None:
        self.space = space
        self.weights = weights
        self._planes = PlaneFit(space, weights)
        self._grams: dict[type, Floats] = {}
        self._set_penalty(None, careful=False)

    def steered(self, tensors: Floats | None, careful: bool = False) -> Self:
        """The same data, with the penalty steered by (T, 3, 3) `tensors`.

        `careful` asks for the slower solver that also converges far from data, in deep holes.
        """
        self._latest = None
        other = copy(self)
        other._set_penalty(tensors, careful)
        return other

    def _set_penalty(self, tensors: Floats | None, careful: bool) -> None:
        self.tensors = tensors
        self.careful = careful
        self._penalties: dict[type, Floats] = {}
        self._coarse: tuple[Any, Any] | None = None
        self._latest = None

    def coefficients(
        self,
        values: Floats,
        penalty: float,
        tolerance: float | None = None,
        start: Floats | None = None,
    ) -> Floats:
        """The (n_coefficients, k) fits to the (n, k) `values`, numbered as in a `Spline`."""
        batches = (values[:, first : first + BATCH] for first in range(0, values.shape[1], BATCH))
        fits = [self._fit(batch, penalty, tolerance or TOLERANCE) for batch in batches]
        return np.asarray((np.hstack(fits) if len(fits) > 1 else fits[0])[self.space.order.rank])

    def fitted(self, coefficients: Floats) -> Floats:
        """The (n, k) values at the points."""
        ranked = np.empty(coefficients.shape)
        ranked[self.space.order.rank] = coefficients
        return self.space.values(ranked)

    def _fit(self, values: Floats, penalty: float, tolerance: float) -> Floats:
        space = self.space
        weights = self.weights
        # Measuring from one of the values leaves exact zeros of a constant.
        origin = values[weights.argmax()].astype(float)
        centred = values - origin
        whole = np.einsum("i,ij,ij->j", weights, centred, centred)
        centred *= weights[:, None]
        moments = space.moments(centred)
        planes = self._planes.of_values(moments)
        rest = whole - np.einsum("ij,ij->j", planes, space.planes.T @ moments)
        moments -= self._planes.moments @ planes
        # What a plane leaves of a plane is rounding, and no problem to solve.
        is_plane = rest <= 1e-14 * whole
        moments[:, is_plane] = 0
        rest[is_plane] = 1
        curved = self._solve(moments, rest, penalty, tolerance)
        curved += space.planes @ (planes - self._planes.of_splines(curved))
        return np.asarray(curved + origin)

    def _solve(self, moments: Floats, squares: Floats, penalty: float, tolerance: float) -> Floats:
        """From the `moments` BᵀWy and the (k,) weighted sums of `squares` of the values y."""
        matrix, scale = self._matrix(penalty)
        count = moments.shape[1]
        sizes = np.sqrt(squares / len(self.weights))
        # Kernels are compiled for two widths only.
        right = np.zeros((len(scale), 2 if count <= 2 else BATCH), matrix.lower.values.dtype)
        right[:, :count] = moments * (scale[:, None] / sizes)
        # Errors at missing voxels barely show in the objective.
        tolerance /= 100 if self.careful else 1 if self.weights.all() else 10
        solution = conjugate_gradients(matrix, right, len(self.weights), tolerance)
        return np.asarray(solution[:, :count] * (scale[:, None] * sizes))

    def _matrix(self, penalty: float) -> tuple[ScaledMatrix, Floats]:
        """The scaled matrix, and the scale of each unknown."""
        if self._latest is None or self._latest[0] != penalty:
            self._latest = None  # Frees the old matrix first.
            self._latest = (penalty, *self._build_matrix(penalty))
        return self._latest[1:]

    def _build_matrix(self, penalty: float) -> tuple[ScaledMatrix, Floats]:
        assembler = self.space.assembler
        on_diagonal = assembler.starts[1:] - 1
        # The Bernstein basis grows ill-conditioned with the degree.
        dtype = np.float32 if self.space.degree <= 3 and not self.careful else np.float64
        entries, gram = beside(partial(self._penalty_entries, dtype), partial(self._gram, dtype))
        traces = [terms[on_diagonal].sum(dtype=float) for terms in (entries, gram)]
        stiffness = traces[0] / traces[1] or 1.0
        amount = float(np.clip(penalty, *np.divide(_STIFFNESS_RANGE, stiffness)))
        if two_level := self.careful or amount * stiffness > _STIFF:
            entries = self._penalty_entries(np.float64)
            gram = self._gram(np.float64)
            self._coarse = self._coarse or self._coarse_matrices(gram, entries)
        diagonal = gram[on_diagonal] + amount * entries[on_diagonal].astype(float)
        scale = np.sqrt(OMEGA / np.where(diagonal > 0, diagonal, np.inf))

        # A steered penalty serves one amount, so its entries can be overwritten.
        values = np.empty_like(entries) if self.tensors is None else entries
        lower = Triangle(assembler.starts, assembler.columns, values)
        terms = gram, lower._replace(values=entries), amount, scale
        in_parallel(scale_sum, spans(len(scale)), *terms, values)
        if not (two_level and self._coarse):
            return ScaledMatrix(lower, self.space.order), scale

        coarse_gram, coarse_penalty = self._coarse
        prolong = sparse.diags_array(1 / scale) @ self.space.coarse_basis
        strictly_lower = sparse.tril(assembler.matrix(lower.values), -1, format="csr")
        correct = coarse_correction(coarse_gram + amount * coarse_penalty, prolong, strictly_lower)
        return ScaledMatrix(lower, self.space.order, correct), scale

    def _penalty_entries(self, dtype: type) -> Floats:
        entries = self._penalties.get(dtype)
        if entries is None:
            entries = self.space.assembler.values(self.space.penalty.blocks(self.tensors, dtype))
            if self.tensors is None:
                self._penalties[dtype] = entries
        return entries

    def _gram(self, dtype: type) -> Floats:
        if dtype not in self._grams:
            self._grams[dtype] = self.space.gram(self.weights, dtype)
        return self._grams[dtype]

    def _coarse_matrices(self, *entries: Floats) -> tuple[Any, Any]:
        basis = self.space.coarse_basis
        assembler = self.space.assembler
        gram, penalty = (basis.T @ (symmetric(assembler.matrix(e)) @ basis) for e in entries)
        return gram, penalty
