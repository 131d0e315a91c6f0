"""What the estimator on voxels asks of any solver."""

from typing import Protocol, Self

from neurotpst.arrays import Floats

# In noise SDs. An error of that size adds a ten-thousandth of the noise's variance to a fit's.
TOLERANCE = 1e-2
# For a fit that only shows a spread, or a score.
ROUGH_TOLERANCE = 4e-2
# This many right-hand sides share a pass through a matrix.
BATCH = 16


class System(Protocol):
    """Minimises Σ wᵢ(yᵢ − s(pᵢ))² + λ·roughness(s) at fixed points and weights, for any y."""

    def steered(self, tensors: Floats | None, careful: bool = False) -> Self:
        """The same data, with the penalty steered by `tensors` in its own form, or by none.

        `careful` asks for a solve that also converges far from data, in deep holes.
        """

    def coefficients(
        self,
        values: Floats,
        penalty: float,
        tolerance: float | None = None,
        start: Floats | None = None,
    ) -> Floats:
        """The (n_coefficients, k) fits to (n, k) `values`, to `tolerance` noise SDs or better.

        A solver may begin from a `start` that is near them.
        """

    def fitted(self, coefficients: Floats) -> Floats:
        """The (n, k) values at the points."""


def smooth(
    system: System, values: Floats, penalty: float, tolerance: float | None = None
) -> Floats:
    """The (n, k) fitted values."""
    return system.fitted(system.coefficients(values, penalty, tolerance))
