"""Components that show only when much smoothed, and are not worth a fit of their own."""

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.volume.series.cells import row_blocks
from neurotpst.volume.series.courses import Courses
from neurotpst.volume.series.residual.additions import Additions

# The SD, in voxels, of their blur.
_BLUR = 4.0


def faint_components(residual: Floats, courses: Courses, voxels: Voxels) -> Additions:
    """Take the broad part of the faint components out of the whitened (n, frames) `residual`.

    They hardly count in the error, but leaving them out would bias whole regions.
    """
    sds = _BLUR * voxels.voxel_edge / voxels.grid.voxel_size
    weights = voxels.blurred(np.ones(len(residual)), sds)

    def blurred(course: Floats) -> Floats:
        return np.asarray(voxels.blurred(residual @ course.astype(np.float32), sds) / weights)

    images = np.column_stack([blurred(course) for course in courses.faint.T])
    # Noise is averaged over fewer voxels near the edge, and in small regions.
    noise = np.mean(blurred(courses.spare) ** 2 * weights) / weights
    signal = np.maximum(weights @ (images**2 - noise[:, None]) / weights.sum(), 0)
    gains = signal / (signal + noise[:, None] + 1e-30)
    images *= gains
    for rows in row_blocks(residual):
        residual[rows] -= images[rows] @ courses.faint.T
    variances = sparse.csr_array(noise[:, None] * gains**2)
    return Additions(
        sparse.csr_array(images), courses.faint.T, variances, np.zeros(images.shape[1])
    )
