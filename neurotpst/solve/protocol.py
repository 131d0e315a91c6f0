"""What the estimator on voxels asks of any solver."""

from typing import Protocol, Self

import numpy as np

from neurotpst.arrays import Bools, Floats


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

        `start` holds coefficients that are near the answer, if there are any.
        """

    def fitted(self, coefficients: Floats) -> Floats:
        """The (n, k) values at the points."""

    def trace(self, penalty: float, probes: Floats, smoothed: Floats) -> float:
        """The effective degrees of freedom. `smoothed` is the fit to (n, k) white `probes`."""


def smooth(
    system: System, values: Floats, penalty: float, tolerance: float | None = None
) -> Floats:
    """The (n, k) fitted values."""
    return system.fitted(system.coefficients(values, penalty, tolerance))


def random_trace(weights: Floats | Bools, probes: Floats, smoothed: Floats) -> float:
    """Hutchinson's estimate of the hat matrix's trace, over the points that have weight."""
    return float(np.sum((probes * smoothed).mean(axis=1), where=weights > 0, dtype=float))
