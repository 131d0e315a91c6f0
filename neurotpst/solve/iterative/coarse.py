"""A correction of smooth errors, which keeps heavy smoothing from needing ever more steps.

The coarse space is quadratic B-splines on a regular grid. They are C¹, so unlike hat functions
they pay next to nothing for jumps. Setting it up costs as much as several hundred steps, so it is
used only where sweeps alone would be slower still.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints

COARSE_CELLS = 1500


def spline_values(points: Floats, parts: Ints, spacing: float) -> Any:
    """CSR (n, coarse functions): the B-splines at the points. Each part has its own."""
    positions = (points - points.min(axis=0)) / spacing
    cells = positions.astype(np.int64)
    f = (positions - cells).T
    along = np.stack([(1 - f) ** 2 / 2, 0.5 + f - f**2, f**2 / 2], axis=-1)
    values = np.einsum("ni,nj,nk->nijk", *along).ravel()

    shape = (int(parts.max()) + 1, *(cells.max(axis=0) + 3))
    firsts, cell_of = np.unique(np.ravel_multi_index((parts, *cells.T), shape), return_inverse=True)
    steps = np.ravel_multi_index((0, *np.indices((3, 3, 3)).reshape(3, -1)), shape)
    functions = np.unique(firsts[:, None] + steps, return_inverse=True)[1].reshape(-1, 27)
    columns = functions.astype(np.int32)[cell_of].ravel()
    return sparse.csr_array((values, columns, np.arange(0, len(values) + 1, 27)))


def coarse_correction(
    coarse_matrix: Any, prolong: Any, strictly_lower: Any
) -> Callable[[Floats], Floats]:
    """The correction in the variables of `sweeps`, from the matrix on `prolong`'s columns."""
    from scipy.sparse.linalg import splu

    # B-splines that barely reach into the mesh are dependent there.
    diagonal = coarse_matrix.diagonal()
    ridge = sparse.diags_array(np.where(diagonal > 0, 1e-11 * diagonal, 1))
    factor = splu(
        sparse.csc_array(coarse_matrix + ridge),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    def correct(residual: Floats) -> Floats:
        smooth = prolong @ factor.solve(prolong.T @ (residual + strictly_lower @ residual))
        return np.asarray(smooth + strictly_lower.T @ smooth)

    return correct
