"""Parallel projection of each axial slice, as sparse matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats

N_SUBSETS = 14


class Projector:
    """For slices of `shape` square pixels. A sinogram is (subsets, rays, slices).

    Bins are a pixel wide, and lengths are in pixels.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.n_bins = int(np.ceil(np.hypot(*shape))) + 2
        self.n_angles = N_SUBSETS * max(2, round(1.5 * max(shape) / N_SUBSETS))
        angles = np.arange(self.n_angles) * np.pi / self.n_angles
        self._backward = [self._matrix(angles[first::N_SUBSETS]) for first in range(N_SUBSETS)]
        self._forward = [matrix.T.tocsr() for matrix in self._backward]

    def forward(self, volume: Floats, subset: int) -> Floats:
        """The (rays, slices) line integrals of one subset."""
        return np.asarray(self._forward[subset] @ volume.reshape(-1, volume.shape[2]))

    def backward(self, rays: Floats, subset: int) -> Floats:
        """The transpose of `forward`."""
        return np.asarray(self._backward[subset] @ rays).reshape(*self.shape, -1)

    def sinogram(self, volume: Floats) -> Floats:
        """All the subsets."""
        return np.stack([self.forward(volume, subset) for subset in range(N_SUBSETS)])

    def by_bin(self, sinogram: Floats) -> Floats:
        """The same values as (angles, bins, slices)."""
        return sinogram.reshape(self.n_angles, self.n_bins, -1)

    def _matrix(self, angles: Floats) -> Any:
        """(pixels, rays): each pixel is shared between the two bins nearest to its centre."""
        x, y = (np.indices(self.shape).reshape(2, -1).T - (np.array(self.shape) - 1) / 2).T
        offsets = np.outer(x, np.cos(angles)) + np.outer(y, np.sin(angles)) + (self.n_bins - 1) / 2
        lower, share = np.divmod(offsets, 1)
        rays = lower.astype(np.int32) + np.arange(len(angles), dtype=np.int32) * self.n_bins
        weights = np.stack([1 - share, share], axis=-1).astype(np.float32).ravel()
        starts = np.arange(0, weights.size + 1, 2 * len(angles), dtype=np.int32)
        columns = np.stack([rays, rays + 1], axis=-1).ravel()
        return sparse.csr_array((weights, columns, starts), (len(x), len(angles) * self.n_bins))
