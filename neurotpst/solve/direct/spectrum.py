"""One eigendecomposition that gives the residual and the edf at every penalty."""

import numpy as np
from scipy import linalg

from neurotpst.arrays import Floats
from neurotpst.solve.direct.cholesky import front_matrix
from neurotpst.solve.direct.equations import Equations
from neurotpst.solve.direct.fronts import Front, count_variables, product


class Eigenbasis:
    """The Demmler–Reinsch basis, in which the data term and the penalty are both diagonal."""

    # The data matrix G may be singular, so it is diagonalised against G + λK, at this many times
    # the problem's natural penalty: the middle of the range that is searched.
    ANCHOR = 100.0

    def __init__(self, equations: Equations) -> None:
        self._fronts = equations.fronts
        self._anchor = self.ANCHOR * equations.scale
        data = _upper_triangle(self._fronts, equations.gram, None)
        total = _upper_triangle(self._fronts, *equations.matrix(self._anchor))
        shares, self._vectors = linalg.eigh(
            data.T, total.T, overwrite_a=True, overwrite_b=True, check_finite=False
        )
        self._data_shares = np.clip(shares, 0, 1)

    def power(self, right_sides: Floats) -> Floats:
        """The squares of the right-hand sides in this basis, summed over the responses."""
        passed: list[Floats] = []
        inner = []
        for front in self._fronts:
            vectors = front.gather_vectors(right_sides, passed)
            inner.append(vectors[: front.n_inner])
            passed.append(vectors[front.n_inner :])
        return np.asarray(np.square(product(self._vectors.T, np.vstack(inner))).sum(axis=1))

    def explained_and_edf(self, power: Floats, penalty: float) -> tuple[float, float]:
        """By how much the fit lowers the sum of squares, and the trace of its hat matrix."""
        diagonal = self._data_shares + penalty / self._anchor * (1 - self._data_shares)
        kept = self._data_shares / diagonal
        return float((power * (2 - kept) / diagonal).sum()), float(kept.sum())


def _upper_triangle(fronts: list[Front], blocks: Floats, coupling: object) -> Floats:
    """The dense matrix among all inner variables, in the fronts' order."""
    dense = np.zeros((count_variables(fronts),) * 2)
    passed: list[Floats] = []
    # For each waiting child: its passed variables against all the inner variables below them.
    borders: list[Floats] = []
    start = 0
    for front in fronts:
        matrix = front_matrix(front, blocks, coupling, passed)
        inner = front.n_inner
        columns = [matrix[:, :inner]]
        for link in front.links:
            columns.insert(0, np.zeros((front.size, borders[-1].shape[1])))
            link.add_transposed(borders.pop(), columns[0])
        border = np.hstack(columns)
        stop = start + inner
        dense[stop - border.shape[1] : stop, start:stop] = border[:inner].T
        passed.append(matrix[inner:, inner:])
        borders.append(border[inner:])
        start = stop
    return dense
