"""The elimination tree of the direct solver: small dense problems, joined two at a time."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from neurotpst.arrays import Floats, Ints
from neurotpst.runtime.compiled import kernel
from neurotpst.runtime.machine import check_memory


def product(a: Floats, b: Floats) -> Floats:
    """``a @ b`` by SciPy's BLAS. NumPy ships another, and the two sets of threads would fight."""
    if not (a.size and b.size):
        return np.zeros((a.shape[0], b.shape[1]))
    # BLAS reads by columns, so ask for the transposed product, and copy nothing.
    first, flip_first = (b, True) if b.flags.f_contiguous else (b.T, False)
    second, flip_second = (a, True) if a.flags.f_contiguous else (a.T, False)
    return np.asarray(dgemm(1.0, first, second, trans_a=flip_first, trans_b=flip_second).T)


def check_solver_memory(n_numbers: float, n_tetrahedra: int) -> None:
    """Refuse a problem for which the solver would hold too many float64 numbers."""
    check_memory(
        8.0 * n_numbers,
        f"A direct fit of this degree on {n_tetrahedra:,} tetrahedra",
        "Use a lower degree or a mesh of fewer tetrahedra.",
    )


@dataclass(frozen=True, eq=False)
class Picking:
    """The linear map P that picks a front's variables at `positions`."""

    positions: Ints

    def apply(self, vectors: Floats) -> Floats:
        """P x."""
        return vectors[self.positions]

    def add_transposed(self, vectors: Floats, total: Floats) -> None:
        """total += Pᵀ x."""
        total[self.positions] += vectors

    def restrict(self, matrix: Floats) -> Floats:
        """P A Pᵀ."""
        return matrix.take(self.positions, axis=0).take(self.positions, axis=1)

    def add_form(self, matrix: Floats, total: Floats) -> None:
        """total += Pᵀ A P."""
        add_blocks(matrix[None], self.positions[None], total)


@dataclass(frozen=True, eq=False)
class Combination:
    """The same operations, for a dense `matrix` P."""

    matrix: Floats

    def apply(self, vectors: Floats) -> Floats:
        """P x."""
        return product(self.matrix, vectors)

    def add_transposed(self, vectors: Floats, total: Floats) -> None:
        """total += Pᵀ x."""
        total += product(self.matrix.T, vectors)

    def restrict(self, matrix: Floats) -> Floats:
        """P A Pᵀ."""
        return product(product(self.matrix, matrix), self.matrix.T)

    def add_form(self, matrix: Floats, total: Floats) -> None:
        """total += Pᵀ A P."""
        total += product(self.matrix.T, product(matrix, self.matrix))


Link = Picking | Combination


@dataclass(frozen=True, eq=False)
class Patch:
    """The tetrahedra whose terms enter the equations at one front.

    `link` maps the front's variables to the Bernstein coefficients numbered `numbers`. Among
    those, `positions` (t, m) finds each tetrahedron's, and `owned` the ones that this front,
    and no other, reads from a right-hand side and writes to a solution.
    """

    tetrahedra: Ints
    positions: Ints
    numbers: Ints
    owned: Ints
    link: Link


@dataclass(frozen=True, eq=False)
class Front:
    """`size` variables, of which the first `n_inner` are eliminated here and the rest passed up.

    A tree is a list of fronts, children first. Each of `links` maps this front's variables to
    those that one child passed up, the latest child first.
    """

    size: int
    n_inner: int
    links: tuple[Link, ...]
    patch: Patch | None

    def gather_matrix(self, blocks: Floats, passed: list[Floats]) -> Floats:
        """Sum the patch's share of (T, m, m) `blocks` and the children's, popped from `passed`."""
        total = np.zeros((self.size, self.size))
        if self.patch is not None and len(self.patch.tetrahedra):
            local = np.zeros((len(self.patch.numbers),) * 2)
            add_blocks(blocks[self.patch.tetrahedra], self.patch.positions, local)
            self.patch.link.add_form(local, total)
        for link in self.links:
            link.add_form(passed.pop(), total)
        return total

    def gather_vectors(self, vectors: Floats, passed: list[Floats]) -> Floats:
        """The same for (n_coefficients, k) right-hand sides."""
        total = np.zeros((self.size, vectors.shape[1]))
        if self.patch is not None:
            local = np.zeros((len(self.patch.numbers), vectors.shape[1]))
            local[self.patch.owned] = vectors[self.patch.numbers[self.patch.owned]]
            self.patch.link.add_transposed(local, total)
        for link in self.links:
            link.add_transposed(passed.pop(), total)
        return total


def count_variables(fronts: list[Front]) -> int:
    """The dimension of the spline space: each variable is eliminated at one front."""
    return sum(front.n_inner for front in fronts)


@kernel
def add_blocks(blocks: Floats, positions: Ints, total: Floats) -> None:
    """Add each of the (t, m, m) `blocks` to `total`, at its row of the (t, m) `positions`."""
    for t in range(len(blocks)):
        for i in range(positions.shape[1]):
            for j in range(positions.shape[1]):
                total[positions[t, i], positions[t, j]] += blocks[t, i, j]
