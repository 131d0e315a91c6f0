"""The normal equations (G + λK)c = b of one design, solved at any penalty λ."""

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.solve.direct.cholesky import Cholesky
from neurotpst.solve.direct.coverage import Coverage
from neurotpst.solve.direct.dissection import dissection_fronts
from neurotpst.solve.direct.space import DirectSpace
from neurotpst.spline.energy import energy_blocks, slope_blocks

# Beyond these multiples of the natural penalty, rounding in one term would swamp the other.
_LIGHTEST = 1e-10
_HEAVIEST = 1e10
_REFINEMENTS = 3
# The weight of the slope where the data fix no plane, against the data and against the penalty.
_LEVEL_DATA = 1e-6
_LEVEL_PENALTY = 1e-12


class Equations:
    """The data's (T, m, m) `gram` blocks on a `space`, with a penalty that leaves nothing free.

    Attributes
    ----------
    scale : float
        The natural penalty, at which both terms weigh the same in a typical tetrahedron. It
        follows the unit of length, the weights and the density of the points.
    """

    def __init__(self, space: DirectSpace, gram: Floats, coverage: Coverage) -> None:
        self.space = space
        self.gram = gram
        self.ranks = coverage.ranks()
        self.loose = coverage.loose() & (space.smoothness == 0)
        if self.loose.any():
            # The energy does not see a C⁰ tent on a vertex, so where no data do, kinks must count.
            region = self.loose.copy()
            pairs = space.mesh.interior_faces[:, ::2]
            region[pairs[self.loose[pairs].any(axis=1)]] = True
            self._blocks, self._coupling = space.penalty_softened_in(region)
            self.fronts = dissection_fronts(space.mesh, space.numbering, self._coupling)
        else:
            (self._blocks, self._coupling) = space.penalty
            self.fronts = space.fronts
        self._density = float(np.einsum("tii->", gram) / space.mesh.volumes.sum())
        self.scale = self._density / _typical_stiffness(space)
        self._latest: tuple[float, Cholesky] | None = None

    def matrix(self, penalty: float) -> tuple[Floats, Any | None]:
        """G + λK, as blocks plus a sparse coupling."""
        blocks = self.gram + penalty * self._blocks
        if (flat := self.ranks < 4).any():
            mesh = self.space.mesh.subset(flat)
            slope = slope_blocks(mesh, self.space.degree)
            slope *= (mesh.volumes / np.einsum("tii->t", slope))[:, None, None] * self._density
            blocks[flat] += (_LEVEL_DATA + _LEVEL_PENALTY * penalty / self.scale) * slope
        return blocks, None if self._coupling is None else penalty * self._coupling

    def factors(self, penalty: float) -> Cholesky:
        """The factors at the nearest penalty that rounding allows. The latest ones are kept."""
        usable = min(max(penalty, _LIGHTEST * self.scale), _HEAVIEST * self.scale)
        if self._latest is None or self._latest[0] != usable:
            self.release()
            try:
                self._latest = usable, Cholesky(self.fronts, *self.matrix(usable))
            except LinAlgError as error:
                raise InputError(
                    f"The fit cannot be computed at penalty {penalty:g}: its equations are "
                    f"singular to rounding. Use a penalty nearer to {self.scale:.3g}, a lower "
                    "degree, or a mesh without very thin tetrahedra."
                ) from error
        return self._latest[1]

    def release(self) -> None:
        """Free the memory of the latest factors."""
        self._latest = None

    def solve(self, right_sides: Floats, penalty: float) -> Floats:
        """The (n_coefficients, k) solutions. At penalty 0, the least rough of the best fits."""
        factors = self.factors(penalty)
        solution = factors.solve(right_sides)
        if penalty < _LIGHTEST * self.scale:
            # Iterating removes the bias of the lightest penalty wherever the data decide.
            for _ in range(_REFINEMENTS):
                solution += factors.solve(right_sides - self._times(solution, penalty))
        return solution

    def edf(self, penalty: float) -> float:
        """The trace of the hat matrix."""
        return float(np.einsum("tij,tij->", self.factors(penalty).inverse_blocks(), self.gram))

    def _times(self, coefficients: Floats, penalty: float) -> Floats:
        blocks, coupling = self.matrix(penalty)
        total = self.space.sum_shared(blocks @ coefficients[self.space.numbering])
        return total if coupling is None else np.asarray(total + coupling @ coefficients)


def _typical_stiffness(space: DirectSpace) -> float:
    """The median trace of the energy per unit volume. Degree 1 has none, and borrows degree 2's."""
    blocks = energy_blocks(space.mesh, max(space.degree, 2))
    return float(np.median(np.einsum("tii->t", blocks) / space.mesh.volumes))
