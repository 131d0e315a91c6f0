"""An image's detail, what a local mean leaves, made ready for a regression."""

from functools import cached_property

import numpy as np

from neurotpst.arrays import Bools, Floats, sds_holding
from neurotpst.mesh.filters import LocalMeans, gaussian_matrix
from neurotpst.mesh.separable import along_axes
from neurotpst.noise.chance import CLEAR


class Neighbourhood:
    """Gaussian weights of (3,) `sds` voxels around each voxel of a `mask`, 1 at the centre."""

    def __init__(self, mask: Bools, sds: Floats) -> None:
        self.mask = mask
        self._sds = sds
        self._inside = np.flatnonzero(mask)
        matrices = map(gaussian_matrix, mask.shape, sds)
        self._matrices = [matrix / matrix[0, 0] for matrix in matrices]

    @cached_property
    def count(self) -> Floats:
        """The (n,) sum of the weights around each voxel."""
        return self.sum(np.ones(len(self._inside), np.float32))

    def sum(self, values: Floats) -> Floats:
        """The weighted sum of the (n,) `values` around each voxel."""
        return along_axes(self._volume(values), self._matrices).take(self._inside)

    def mean(self, values: Floats, known: Bools | None = None) -> Floats:
        """The weighted mean of the `known` values, and 0 far from any."""
        if known is None or known.all():
            return self._means.of(self._volume(values)).take(self._inside)
        means = LocalMeans(self._volume(known) > 0, self._sds)
        return means.of(self._volume(values * known)).take(self._inside)

    def detail(self, values: Floats, known: Bools | None = None) -> Floats:
        """What the mean leaves of the `known` values, and 0 elsewhere."""
        left = values - self.mean(values, known)
        return np.asarray(left if known is None else left * known)

    @cached_property
    def _means(self) -> LocalMeans:
        return LocalMeans(self.mask, self._sds)

    def _volume(self, values: Floats | Bools) -> Floats:
        volume = np.zeros(self.mask.shape, np.float32)
        volume.ravel()[self._inside] = values
        return volume


def standardised(values: Floats) -> tuple[Floats, float]:
    """float32 values of mean 0 and SD 1, unless they are constant, and their former SD."""
    unit = float(values.std()) if np.ptp(values) else 0.0
    return np.asarray((values - values.mean()) * (unit and 1 / unit), np.float32), unit


def without_extremes(detail: Floats) -> Floats:
    """So that one hot spot does not decide a regression."""
    sizes = np.abs(detail)
    most = CLEAR / sds_holding(0.9) * max(float(np.quantile(sizes, 0.9)), float(sizes.mean()))
    return np.clip(detail, -most, most)


def whitened(rows: Floats) -> Floats:
    """The (j, k) matrix that makes (k, n) `rows` orthonormal, less what is all rounding."""
    sizes, directions = np.linalg.eigh((rows @ rows.T).astype(float))
    kept = sizes > max(1e-5 * sizes[-1], 1e-10 * rows.shape[1])
    return np.asarray((directions[:, kept] / np.sqrt(sizes[kept])).T, np.float32)
