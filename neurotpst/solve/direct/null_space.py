"""The elimination tree of a Cʳ spline, whose variables satisfy the smoothness conditions.

The null space of the conditions is built piece by piece, by orthogonal steps alone. Joining two
pieces imposes the conditions between them. The splines that remain are split into those that the
rest of the mesh cannot see, which become the front's inner variables, and those passed up.

The conditions are nearly dependent, and imposing a weak one magnifies rounding errors. So weak
ones are passed up too, and one SVD at the root decides which of them are real.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.mesh import Mesh
from neurotpst.solve.direct.bisection import Piece, bisect, extents
from neurotpst.solve.direct.fronts import Combination, Front, Patch, check_solver_memory, product
from neurotpst.spline.smoothness import smoothness_conditions

# Sizes of pivots, for conditions of unit length.
_STRONG = 1e-2
_REAL = 1e-10
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class _Surface:
    """What a piece shows, as rows in its variables: coefficients, and conditions still due."""

    numbers: Ints
    values: Floats
    weak: Floats


def null_space_fronts(mesh: Mesh, degree: int, smoothness: int, numbering: Ints) -> list[Front]:
    """Fronts whose inner variables together are a basis of the Cʳ splines."""
    order, whole = bisect(mesh, numbering.shape[1])
    conditions, owners = smoothness_conditions(mesh, degree, smoothness, numbering)
    builder = _Builder(numbering, order, conditions, np.sort(np.argsort(order)[owners], axis=1))
    builder.check_memory(whole)
    builder.build(whole, np.arange(len(owners)))
    return builder.fronts


class _Builder:
    """Makes the fronts, children first. `spans` are the places in `order` of each row's owners."""

    def __init__(self, numbering: Ints, order: Ints, conditions: Any, spans: Ints) -> None:
        self.fronts: list[Front] = []
        self._numbering = numbering[order]
        self._order = order
        self._conditions = conditions
        self._spans = spans
        count = conditions.shape[1]
        places = np.repeat(np.arange(len(order)), numbering.shape[1])
        self._first_holder, last_holder = extents(self._numbering.ravel(), places, places, count)
        entries = np.repeat(spans, np.diff(conditions.indptr), axis=0)
        first_row, last_row = extents(conditions.indices, entries[:, 0], entries[:, 1], count)
        self._first_use = np.minimum(self._first_holder, first_row)
        self._last_use = np.maximum(last_holder, last_row)

    def check_memory(self, whole: Piece) -> None:
        """Refuse before any dense work. A piece passes up no more variables than it shows."""
        visible = {
            piece: len(self._shown(piece, self._numbering[piece.start : piece.stop]))
            for piece in whole.children_first()
        }
        leaf = self._numbering.shape[1]
        sizes = [
            sum(visible[half] for half in piece.halves) or leaf * (piece.stop - piece.start)
            for piece in visible
        ]
        squares = np.square(sizes, dtype=float)
        # The conditions leave at most about half of the variables, so a quarter of each square.
        check_solver_memory(squares.sum() / 2 + 2 * squares.max(), len(self._order))

    def build(self, piece: Piece, rows: Ints) -> _Surface:
        """Append the fronts of `piece`, inside which the conditions `rows` lie."""
        if not piece.halves:
            return self._build_leaf(piece, rows)
        first, second = piece.halves
        in_first = self._spans[rows, 1] < first.stop
        in_second = self._spans[rows, 0] >= first.stop
        left = self.build(first, rows[in_first])
        right = self.build(second, rows[in_second])
        basis, n_inner, surface = self._impose(
            piece, _joined(left, right), rows[~(in_first | in_second)]
        )
        split = left.values.shape[1]
        links = Combination(basis[split:]), Combination(basis[:split])
        self.fronts.append(Front(basis.shape[1], n_inner, links, None))
        return surface

    def _build_leaf(self, piece: Piece, rows: Ints) -> _Surface:
        local = self._numbering[piece.start : piece.stop]
        numbers = np.unique(local)
        free = _Surface(numbers, np.eye(len(numbers)), np.zeros((0, len(numbers))))
        basis, n_inner, surface = self._impose(piece, free, rows)
        patch = Patch(
            self._order[piece.start : piece.stop],
            np.searchsorted(numbers, local),
            numbers,
            np.flatnonzero(self._first_holder[numbers] >= piece.start),
            Combination(basis),
        )
        self.fronts.append(Front(basis.shape[1], n_inner, (), patch))
        return surface

    def _impose(self, piece: Piece, free: _Surface, rows: Ints) -> tuple[Floats, int, _Surface]:
        """The front's basis in the variables of `free`, its inner count, and what it shows."""
        due = np.vstack([self._conditions[rows][:, free.numbers] @ free.values, free.weak])
        basis, weak = _impose_strong(due)
        if piece.stop - piece.start == len(self._order):
            basis = _impose_real(basis, weak)
            return basis, basis.shape[1], free
        numbers = self._shown(piece, free.numbers)
        values = product(free.values[np.searchsorted(free.numbers, numbers)], basis)
        seen = np.vstack([values, weak])
        rotation, triangle, n_seen = _pivoted_qr(seen, _ROUNDING)
        passed = triangle[:n_seen].T
        surface = _Surface(numbers, passed[: len(values)], passed[len(values) :])
        return product(basis, np.roll(rotation, -n_seen, axis=1)), len(rotation) - n_seen, surface

    def _shown(self, piece: Piece, numbers: Ints) -> Ints:
        """Those of `numbers` that a tetrahedron or a condition outside the piece also uses."""
        outside = (self._first_use[numbers] < piece.start) | (self._last_use[numbers] >= piece.stop)
        return np.unique(numbers[outside])


def _joined(left: _Surface, right: _Surface) -> _Surface:
    """Both pieces' variables side by side, with the condition that shared coefficients agree."""
    values = linalg.block_diag(left.values, right.values)
    numbers, chosen = np.unique(np.concatenate([left.numbers, right.numbers]), return_index=True)
    _, in_left, in_right = np.intersect1d(left.numbers, right.numbers, return_indices=True)
    agreement = values[in_left] - values[len(left.numbers) + in_right]
    weak = np.vstack([agreement, linalg.block_diag(left.weak, right.weak)])
    return _Surface(numbers, values[chosen], weak)


def _pivoted_qr(rows: Floats, threshold: float) -> tuple[Floats, Floats, int]:
    """A square Q and an R with rowsᵀ = QR, and how many of R's rows lead with a large pivot."""
    if not rows.size:
        return np.eye(rows.shape[1]), rows.T, 0
    rotation, triangle, pivots = linalg.qr(rows.T, pivoting=True, check_finite=False)
    rank = int((np.abs(triangle.diagonal()) > threshold).sum())
    return rotation, triangle[:, np.argsort(pivots)], rank


def _impose_strong(rows: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis that satisfies the strong conditions, and the others in that basis."""
    rotation, triangle, rank = _pivoted_qr(rows, _STRONG)
    rest = triangle[rank:]
    n_weak = int((np.abs(rest).max(axis=1, initial=0) > _ROUNDING).sum())
    weak = np.zeros((n_weak, len(rest)))
    if n_weak:
        weak[:, :n_weak] = linalg.qr(rest[:n_weak].T, mode="r", check_finite=False)[0][:n_weak]
    return rotation[:, rank:], weak


def _impose_real(basis: Floats, weak: Floats) -> Floats:
    """The part of `basis` that satisfies the `weak` conditions, but for those that are rounding."""
    if not weak.size:
        return basis
    _, singular, directions = linalg.svd(weak, lapack_driver="gesvd")
    return product(basis, directions[(singular > _REAL).sum() :].T)
