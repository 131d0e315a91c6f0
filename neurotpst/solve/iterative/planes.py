"""The penalty's null space: one plane on each connected part of the mesh.

Taking the planes out before an iterative solve, and fitting them again after it, returns a plane
and keeps each part's mean to rounding, however loosely the rest has converged.
"""

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats
from neurotpst.solve.iterative.space import SoftSpace


class PlaneFit:
    """Weighted least squares on the planes of a `space`, from the moments BᵀWy."""

    def __init__(self, space: SoftSpace, weights: Floats) -> None:
        self._planes = planes = space.planes
        # Parts share no coefficient, so four columns hold the planes of them all.
        moments = space.moments(weights[:, None] * space.values(planes.data.reshape(-1, 4)))
        self.moments = sparse.csr_array(
            (moments.ravel(), planes.indices, planes.indptr), planes.shape
        )
        grams = (planes.T @ moments).reshape(-1, 4, 4)
        # A sheet or a single voxel does not fix every slope.
        self._inverses = np.linalg.pinv(grams, rcond=1e-10, hermitian=True)

    def of_values(self, moments: Floats) -> Floats:
        """The (4 · parts, k) planes nearest to the values that have these `moments`."""
        return self._solved(self._planes.T @ moments)

    def of_splines(self, coefficients: Floats) -> Floats:
        """The same for the values of splines."""
        return self._solved(self.moments.T @ coefficients)

    def _solved(self, right: Floats) -> Floats:
        by_part = self._inverses @ right.reshape(-1, 4, right.shape[1])
        return np.asarray(by_part.reshape(right.shape))
