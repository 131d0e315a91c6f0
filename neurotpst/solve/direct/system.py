"""Penalised least squares on any mesh, solved directly."""

from functools import cached_property
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import InputError
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime import messages
from neurotpst.solve.direct.coverage import Coverage
from neurotpst.solve.direct.equations import Equations
from neurotpst.solve.direct.fronts import count_variables
from neurotpst.solve.direct.space import DirectSpace
from neurotpst.solve.direct.spectrum import Eigenbasis
from neurotpst.spline.evaluate import (
    evaluate,
    gram_blocks,
    local_moments,
    quadratic_form_coefficients,
)

# Above this dimension, a sparse factorisation at each penalty is less work than dense eigenvectors.
_LARGEST_SPECTRUM = 2500
# With fewer dimensions than this for each tetrahedron, the smoothness conditions lock the spline.
_LOCKED = 0.5


class DirectSystem:
    """Minimises Σ wᵢ(yᵢ − s(pᵢ))² + λ·roughness(s), for any values y at the `located` points.

    A point outside the mesh or with weight 0 is left out, and its value may be NaN.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        smoothness: int | str,
        located: Located,
        weights: Floats | None = None,
    ) -> None:
        self.space = DirectSpace(mesh, degree, smoothness)
        self.located = located
        self.weights = np.where(located.tetrahedra >= 0, 1.0 if weights is None else weights, 0.0)
        self._coverage = Coverage(mesh, self._gram(1))
        _check_parts(self._coverage)
        self.equations = Equations(self.space, self._gram(degree), self._coverage)
        self._warn_of_weaknesses()

    @property
    def dimension(self) -> int:
        """The dimension of the spline space."""
        return count_variables(self.equations.fronts)

    @cached_property
    def spectrum(self) -> Eigenbasis | None:
        """The decomposition that serves every penalty, if the problem is small and regular."""
        if self.dimension > _LARGEST_SPECTRUM or (self.equations.ranks < 4).any():
            return None
        # Equations that are singular to rounding are named as such by the factorisation.
        self.equations.factors(Eigenbasis.ANCHOR * self.equations.scale)
        return Eigenbasis(self.equations)

    def centred(self, values: Floats) -> tuple[Floats, Floats]:
        """The (n, k) `values` less their (k,) weighted means, 0 where left out, and the means."""
        used = (self.weights > 0)[:, None]
        # Measuring from one of the values leaves exact zeros of a constant.
        origin = values[used.argmax()].astype(np.float64)
        known = np.subtract(values, origin, out=np.zeros(values.shape), where=used)
        means = np.einsum("n,nk->k", self.weights, known) / self.weights.sum()
        np.subtract(known, means, out=known, where=used)
        return known, origin + means

    def moments(self, values: Floats) -> Floats:
        """(T, m, k): each tetrahedron's share of the right-hand sides, for finite `values`."""
        weighted = values * self.weights[:, None]
        return local_moments(self.located, len(self.space.numbering), self.space.degree, weighted)

    def steered(self, tensors: Floats | None, careful: bool = False) -> Self:
        """Itself: a factorisation is as accurate in holes as anywhere."""
        if tensors is not None:
            raise ValueError("The direct solver's penalty cannot be steered.")
        return self

    def coefficients(
        self,
        values: Floats,
        penalty: float,
        tolerance: float | None = None,
        start: Floats | None = None,
    ) -> Floats:
        """The (n_coefficients, k) fits to (n, k) `values`, exact whatever the `tolerance`."""
        centred, means = self.centred(values)
        return self.equations.solve(self.space.sum_shared(self.moments(centred)), penalty) + means

    def fitted(self, coefficients: Floats) -> Floats:
        """The (n, k) values at the points, NaN outside the mesh."""
        return evaluate(self.located, self.space.numbering, self.space.degree, coefficients)

    def edf(self, penalty: float) -> float:
        """The effective degrees of freedom: the exact trace of the hat matrix."""
        return self.equations.edf(penalty)

    def leverage(self, penalty: float) -> Floats:
        """The (n,) diagonal of the hat matrix."""
        return np.asarray(
            np.nan_to_num(self.posterior_variance(penalty, self.located)) * self.weights
        )

    def posterior_variance(self, penalty: float, located: Located) -> Floats:
        """Return bᵀ(BᵀWB + λP)⁻¹b for the basis b at (m,) `located` points; NaN outside."""
        inverse = self.equations.factors(penalty).inverse_blocks()
        forms = quadratic_form_coefficients(inverse, self.space.degree)
        numbering = np.arange(forms.size, dtype=np.int32).reshape(forms.shape)
        return evaluate(located, numbering, 2 * self.space.degree, forms.reshape(-1, 1))[:, 0]

    def without(self, tetrahedra: Bools) -> tuple[Equations, Bools]:
        """The equations less the data in `tetrahedra`, and which of them could be spared.

        A part of the mesh keeps all its data if the rest of them would fix no plane.
        """

        def coverage(dropped: Bools) -> Coverage:
            return Coverage(self.space.mesh, self._coverage.linear * ~dropped[:, None, None])

        spared = tetrahedra & (coverage(tetrahedra).ranks() == 4)
        gram = self.equations.gram * ~spared[:, None, None]
        return Equations(self.space, gram, coverage(spared)), spared

    def _warn_of_weaknesses(self) -> None:
        if self.equations.loose.any():
            messages.warn(
                f"{self.equations.loose.sum():,} tetrahedra, such as number "
                f"{self.equations.loose.argmax()}, meet at a vertex with almost no data around it. "
                "With smoothness 0 the energy cannot fill them, so kinks are penalised there too."
            )
        space = self.space
        n_tetrahedra = len(self.space.numbering)
        if space.smoothness not in (0, "soft") and self.dimension < _LOCKED * n_tetrahedra:
            messages.warn(
                f"Smoothness {space.smoothness} leaves degree {space.degree} only "
                f"{self.dimension:,} free parameters on {n_tetrahedra:,} tetrahedra, so the fit "
                'may be far too stiff. Raise the degree, or use the smoothness "soft".'
            )

    def _gram(self, degree: int) -> Floats:
        return gram_blocks(self.located, len(self.space.numbering), degree, self.weights)


def _check_parts(coverage: Coverage) -> None:
    ranks = coverage.ranks()
    worst = int(ranks.argmin())
    if ranks[worst] == 0:
        raise InputError(
            f"{coverage.describe_part(worst)} holds no data and shares no face with the rest, so "
            "nothing can be fitted there. Remove it from the mesh or the mask, or add data in it."
        )
    if ranks[worst] < 4:
        n_parts = len(np.unique(coverage.parts()[ranks < 4]))
        messages.warn(
            f"{coverage.describe_part(worst)} has too few points to fix a plane, which takes four "
            "that are not coplanar. The fit there is level in the directions that they leave open."
            + (f" There are {n_parts:,} such parts." if n_parts > 1 else "")
        )
