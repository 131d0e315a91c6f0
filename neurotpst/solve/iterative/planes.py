"""The penalty's null space: one plane on each connected part of the mesh.

Taking the planes out before an iterative solve, and fitting them again after it, returns a plane
and keeps each part's mean to rounding, however loosely the rest has converged.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints


def plane_basis(points: Floats, parts: Ints) -> Any:
    """CSR (n, 4 · parts): 1, x, y and z on each part, about its centre and in units of its size."""
    counts = np.maximum(np.bincount(parts), 1)
    centres = np.column_stack([np.bincount(parts, axis) / counts for axis in points.T])
    values = np.ones((len(points), 4))
    offsets = points - centres[parts]
    sizes = np.sqrt(np.bincount(parts, np.einsum("ij,ij->i", offsets, offsets)) / counts)
    values[:, 1:] = offsets / sizes[parts, None]
    columns = 4 * parts.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32)
    starts = np.arange(0, values.size + 1, 4, dtype=np.int32)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (len(points), 4 * len(counts))
    )


class PlaneFit:
    """Weighted least squares on the `planes` of `plane_basis`, from the moments BᵀWy.

    `gram` multiplies by BᵀWB.
    """

    def __init__(self, planes: Any, gram: Callable[[Floats], Floats]) -> None:
        n_parts = planes.shape[1] // 4
        self._planes = planes
        # Parts share no coefficient, so four columns hold the planes of them all.
        moments = gram(planes.data.reshape(-1, 4))
        self.moments = sparse.csr_array(
            (moments.ravel(), planes.indices, planes.indptr), planes.shape
        )
        grams = (planes.T @ moments).reshape(n_parts, 4, 4)
        # A sheet or a single voxel does not fix every slope.
        self._inverses = np.linalg.pinv(grams, rcond=1e-10, hermitian=True)

    def of_values(self, moments: Floats) -> Floats:
        """The (4 · parts, k) planes nearest to the values that have these `moments`."""
        return self._solved(self._planes.T @ moments)

    def of_splines(self, coefficients: Floats) -> Floats:
        """The same for the values of splines."""
        return self._solved(self.moments.T @ coefficients)

    def _solved(self, right: Floats) -> Floats:
        return np.asarray(self._inverses @ right.reshape(-1, 4, right.shape[1])).reshape(
            right.shape
        )
