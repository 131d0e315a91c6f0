"""Multifrontal Cholesky factorisation, and the entries of the inverse that traces need."""

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf, dtrtri

from neurotpst.arrays import Floats
from neurotpst.solve.direct.fronts import Front, product


def front_matrix(
    front: Front, blocks: Floats, coupling: Any | None, passed: list[Floats]
) -> Floats:
    """A front's matrix: its blocks, its children's, and the inner rows of the CSR `coupling`."""
    matrix = front.gather_matrix(blocks, passed)
    inner = front.n_inner
    if coupling is not None and front.patch is not None:
        numbers = front.patch.numbers
        rows = coupling[numbers[:inner]][:, numbers].toarray()
        matrix[:inner] += rows
        matrix[inner:, :inner] += rows[:, inner:].T
    return matrix


class Cholesky:
    """The factors of a matrix given as (T, m, m) `blocks` plus a sparse `coupling`.

    Raises `LinAlgError` if the matrix is not positive definite in floating point.
    """

    def __init__(self, fronts: list[Front], blocks: Floats, coupling: Any | None) -> None:
        self._fronts = fronts
        self._block_shape = blocks.shape
        # For a front [[A, B], [Bᵀ, C]] with A = LLᵀ: L⁻¹ and L⁻¹B.
        self._factors: list[tuple[Floats, Floats]] = []
        passed: list[Floats] = []
        for front in fronts:
            matrix = front_matrix(front, blocks, coupling, passed)
            inner = front.n_inner
            inverse = _inverse_factor(matrix[:inner, :inner])
            border = product(inverse, matrix[:inner, inner:])
            passed.append(matrix[inner:, inner:] - product(border.T, border))
            self._factors.append((inverse, border))

    def solve(self, right_sides: Floats) -> Floats:
        """The (n_coefficients, k) solutions."""
        passed: list[Floats] = []
        halfway = []
        for front, (inverse, border) in zip(self._fronts, self._factors, strict=True):
            vectors = front.gather_vectors(right_sides, passed)
            halfway.append(product(inverse, vectors[: front.n_inner]))
            passed.append(vectors[front.n_inner :] - product(border.T, halfway[-1]))
        solution = np.empty_like(right_sides)
        for front, (inverse, border) in zip(self._fronts[::-1], self._factors[::-1], strict=True):
            outer = passed.pop()
            vectors = np.vstack([product(inverse.T, halfway.pop() - product(border, outer)), outer])
            passed += [link.apply(vectors) for link in front.links[::-1]]
            if (patch := front.patch) is not None:
                solution[patch.numbers[patch.owned]] = patch.link.apply(vectors)[patch.owned]
        return solution

    def inverse_blocks(self) -> Floats:
        """(T, m, m): the inverse, among each tetrahedron's coefficients (Takahashi's recursion)."""
        blocks = np.empty(self._block_shape)
        passed: list[Floats] = [np.zeros((0, 0))]
        for front, (inverse, border) in zip(self._fronts[::-1], self._factors[::-1], strict=True):
            outer = passed.pop()
            inner = front.n_inner
            response = product(inverse.T, border)
            mixed = -product(response, outer)
            matrix = np.empty((front.size, front.size))
            matrix[:inner, :inner] = product(inverse.T, inverse) - product(mixed, response.T)
            matrix[:inner, inner:] = mixed
            matrix[inner:, :inner] = mixed.T
            matrix[inner:, inner:] = outer
            passed += [link.restrict(matrix) for link in front.links[::-1]]
            if (patch := front.patch) is not None and len(patch.tetrahedra):
                rows = patch.positions[:, :, None]
                columns = patch.positions[:, None]
                blocks[patch.tetrahedra] = patch.link.restrict(matrix)[rows, columns]
        return blocks


def _inverse_factor(matrix: Floats) -> Floats:
    if not matrix.size:
        return np.zeros((0, 0))
    factor, failed = dpotrf(matrix, lower=True)
    if failed:
        raise LinAlgError("The matrix is not positive definite.")
    return np.asarray(dtrtri(factor, lower=True, overwrite_c=True)[0])
