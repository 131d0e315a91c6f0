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
    tensors = tensors.copy()
    edge = backend.meshed.grid.voxel_size.min()
    for found in structures:
        nearness, peaks = _around(found, backend)
        near = np.flatnonzero(nearness)
        squares = max(factor, 1) * np.square(tensors[near, :3].mean(axis=1)) + 1e-18
        ceiling = _KEEPING * (found.sd / edge) ** 4
        by_score = 1 / (1 + np.square(peaks[near] / 3))
        tensors[near] *= (np.minimum(by_score, ceiling / squares) ** (nearness[near] / 2))[:, None]
    return tensors


def nearness_to(structures: list[Structure], backend: Backend) -> Floats:
    """(n,) shares that are 1 on any of the `structures`, and fall to 0 around them."""
    return np.asarray(np.max([_around(found, backend)[0] for found in structures], axis=0))


def _around(found: Structure, backend: Backend) -> tuple[Floats, Floats]:
    """Each voxel's nearness to the structure, and the structure's highest score near it."""
    voxels = backend.meshed
    sds = found.sd / voxels.grid.voxel_size / found.strides
    clear = np.where(found.scores > CLEAR, found.scores, np.float32(0))
    widths = 2 * np.rint(sds + backend.steering_reach).astype(int) + 1
    peaks = ndimage.maximum_filter(clear, widths)
    nearness = np.minimum(1.5 * blur(peaks > 0, 0.7 * sds), 1)
    axes = zip(voxels.grid.shape, found.strides, strict=True)
    nearest = np.ix_(*(nearest_points(np.arange(n), n, stride) for n, stride in axes))
    return nearness[nearest][voxels.mask], peaks[nearest][voxels.mask]
