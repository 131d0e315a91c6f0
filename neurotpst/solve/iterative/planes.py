"""The penalty's null space: one plane on each connected part of the mesh.

Taking the planes out before an iterative solve, and fitting them again after it, returns a plane
and keeps each part's mean to rounding, however loosely the rest has converged.
"""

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
    """Weighted least squares on a `plane_basis` evaluated at the observations."""

    def __init__(self, at_points: Any, weights: Floats) -> None:
        self._at_points, self._weights = at_points, weights[:, None]
        n_parts = at_points.shape[1] // 4
        columns = at_points @ np.tile(np.eye(4), (n_parts, 1))
        grams = (at_points.T @ (self._weights * columns)).reshape(n_parts, 4, 4)
        # A sheet or a single voxel does not fix every slope.
        self._inverses = np.linalg.pinv(grams, rcond=1e-10, hermitian=True)

    def coefficients(self, values: Floats) -> Floats:
        """The (4 · parts, k) planes nearest to the (n, k) `values`."""
        moments = self._at_points.T @ (self._weights * values)
        return np.asarray(self._inverses @ moments.reshape(-1, 4, values.shape[1])).reshape(
            moments.shape
        )
