"""Relaxing the penalty wherever a fit has lost something, whatever the network made of it."""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import blur
from neurotpst.noise.chance import CLEAR
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.check import Structure
from neurotpst.volume.steering.view import nearest_points

# A blob of SD σ voxels is kept nearly whole at a penalty of σ⁴ times this.
_KEEPING = 0.02


def relaxed(
    tensors: Floats, structures: list[Structure], backend: Backend, factor: float
) -> Floats:
    """The (n, 6) `tensors`, made smaller around the `structures`. They count `factor` times."""
    tensors, voxels, margin = tensors.copy(), backend.meshed, backend.steering_reach
    for found in structures:
        sds = found.sd / voxels.grid.voxel_size / found.strides
        clear = np.where(found.scores > CLEAR, found.scores, np.float32(0))
        peaks = ndimage.maximum_filter(clear, 2 * np.rint(sds + margin).astype(int) + 1)
        axes = zip(voxels.grid.shape, found.strides, strict=True)
        nearest = np.ix_(*(nearest_points(np.arange(n), n, stride) for n, stride in axes))
        nearness = np.minimum(1.5 * blur(peaks > 0, 0.7 * sds), 1)[nearest][voxels.mask]
        near = np.flatnonzero(nearness)
        squares = max(factor, 1) * np.square(tensors[near, :3].mean(axis=1)) + 1e-18
        ceiling = _KEEPING * (found.sd / voxels.grid.voxel_size.min()) ** 4
        by_score = 1 / (1 + np.square(peaks[nearest][voxels.mask][near] / 3))
        tensors[near] *= (np.minimum(by_score, ceiling / squares) ** (nearness[near] / 2))[:, None]
    return tensors
