"""What the noise's network is shown of an image. It holds no unit of length or of intensity."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.noise import bins
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.dependence import N_STATISTICS, ODD, dependence

# The radii of ten shells of frequency, half an octave apart, and each bin's share in each.
_RADII = 0.7 * 2 ** (-np.arange(10) / 2)
_CLIPPED = bins.RADII.reshape(-1, 1).clip(_RADII[-1], _RADII[0])
SHELLS = np.maximum(1 - 2 * np.abs(np.log2(_CLIPPED / _RADII)), 0).astype(np.float32)
# The (shells, bins) matrix of means. A large bin is measured better, and counts for more.
_WEIGHTS = SHELLS.T * bins.VOLUMES.ravel()
SHELL_MEANS = (_WEIGHTS / _WEIGHTS.sum(axis=1, keepdims=True)).astype(np.float32)
# Training saw no more independent values than this, and more would change little.
_MOST_VALUES = 150_000
# An axis is thin below this many voxels.
_THICK = 24


@dataclass(frozen=True, eq=False)
class NoiseView:
    """Each array has a first axis of images.

    Attributes
    ----------
    spectra : (k, 8, 8, 8, 2) in each bin the log of the mean power, and the mean of its log
    statistics : (k, 8, 8, 8, N_STATISTICS) those of `noise.dependence`
    by_axis : (k, 3, 3) for each axis the logs of the voxel's relative edge, grain and extent
    overall : (k, 3) the log of the number of values, and how uneven the image is
    """

    spectra: Floats
    statistics: Floats
    by_axis: Floats
    overall: Floats

    @classmethod
    def of(cls, curvature: Curvature, voxel_size: Floats) -> Self:
        """Of one image."""
        extents = np.minimum(np.divide(curvature.volume.shape, _THICK), 1)
        by_axis = np.log([voxel_size / np.cbrt(voxel_size.prod()), curvature.grain, extents]).T
        count = np.log(min(curvature.n_independent / _MOST_VALUES, 1))
        spectra = np.stack(bins.binned_logs(curvature.spectrum), axis=-1)
        arrays = spectra, dependence(curvature), by_axis, [count / 2 + 1, *curvature.unevenness]
        return cls(*(np.array([array], np.float32) for array in arrays))

    def turned(self, axes: tuple[int, ...], sign: int) -> Self:
        """The view of the image with its `axes` in another order, times a `sign`."""
        order = (0, *(axis + 1 for axis in axes), 4)
        signs = np.where(np.isin(np.arange(N_STATISTICS), ODD), sign, 1).astype(np.float32)
        return replace(
            self,
            spectra=self.spectra.transpose(order),
            statistics=self.statistics.transpose(order) * signs,
            by_axis=self.by_axis[:, axes],
        )

    @property
    def log_power(self) -> Floats:
        """(k, bins): the image's."""
        return self.spectra[..., 0].reshape(len(self.spectra), -1)

    def features(self, of_noise: Floats) -> tuple[Floats, Floats, Floats]:
        """Those of each bin, of each shell and of the whole, at sizes of about 1.

        `of_noise` are the statistics that white noise has.
        """
        count = len(self.spectra)
        cube = self.spectra[..., 0]
        logs = (self.log_power - self.log_power.mean(axis=1, keepdims=True))[..., None]
        radial = SHELL_MEANS @ logs
        statistics = self.statistics.reshape(count, -1, N_STATISTICS) - of_noise
        slopes = np.stack([np.gradient(cube, axis=a) for a in (1, 2, 3)], axis=-1).reshape(
            count, -1, 3
        )
        peaks = (cube - self.spectra[..., 1]).reshape(logs.shape)
        frequencies = np.broadcast_to(bins.FREQUENCIES.reshape(-1, 3), slopes.shape)
        lengths = np.linalg.norm(frequencies / np.exp(self.by_axis[:, None, :, 0]), axis=-1)
        of_bins = [
            logs / 4,
            (logs - SHELLS @ radial) / 2,
            np.arcsinh(2 * slopes),
            np.arcsinh(5 * peaks),
            np.log(frequencies) + 2,
            np.log(lengths)[..., None] + 1,
            np.arcsinh(15 * statistics),
        ]
        of_shells = [
            radial / 4,
            np.arcsinh(np.gradient(radial, axis=1)),
            np.arcsinh(60 * (SHELL_MEANS @ statistics)) / 2,
        ]
        of_whole = [self.by_axis.reshape(count, 1, -1), self.overall[:, None]]
        first, second, third = (
            np.concatenate(parts, axis=-1, dtype=np.float32)
            for parts in (of_bins, of_shells, of_whole)
        )
        return first, second, third
