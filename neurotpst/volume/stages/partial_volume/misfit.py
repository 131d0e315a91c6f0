"""How much of a scan's detail its blurred labels leave unexplained, beyond noise."""

from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.filters import LocalMeans
from neurotpst.noise.model import NoiseModel
from neurotpst.volume.stages.partial_volume.tissues import Tissues

# Lengths are multiples of the compartments' scale. Detail lies between two Gaussians of these SDs.
_BROAD = 0.3, 1.0
_FINE = 0.25, 0.5
# Each block of this edge has a share, and the median counts, so that no lesion has a say.
_BLOCK = 3.0
# A voxel is near the labels up to this distance.
_NEAR = 0.7
# Detail under this share of the uptake is too faint to matter.
_FAINT = 0.02
# The noise's variance may be this many times as high as it was read, beyond its uncertainty.
_MISREAD = 1.1


class Misfit(NamedTuple):
    """The unexplained shares of the `broad` and the `fine` detail, in and near the labels.

    This share of those voxels is `unlabelled`.
    """

    broad: float
    fine: float
    unlabelled: float

    @classmethod
    def of(
        cls, tissues: Tissues, image: Floats, model: Floats, noise: NoiseModel, voxel_size: Floats
    ) -> Self:
        """Compare an (N,) `image` with the `model` volume of its `tissues`.

        The `noise` was measured on voxels of (3,) `voxel_size`.
        """
        grid = tissues.grid
        scale = tissues.scale_of(tissues.fwhm)
        image = image.reshape(grid.shape)
        is_known = ~np.isnan(image) & (tissues.distances < 2 * _NEAR * scale)
        is_near = is_known & (tissues.distances < _NEAR * scale)
        is_labelled = tissues.fractions[:, 1:].sum(axis=1).reshape(grid.shape) > 0.5
        unlabelled = 1 - np.count_nonzero(is_labelled & is_near) / np.count_nonzero(is_near)
        corners = np.argwhere(is_near) * grid.voxel_size // (_BLOCK * scale)
        corners = (corners - corners.min(axis=0)).astype(int)
        blocks = np.ravel_multi_index(tuple(corners.T), corners.max(axis=0) + 1)
        counts = np.bincount(blocks)
        unit = np.abs(image[is_near]).max() or 1
        scan, drawn = (np.where(is_known, v / unit, 0).astype(np.float32) for v in (image, model))
        variance = _MISREAD * np.exp(2 * noise.uncertainty) * np.mean(np.square(noise.sd / unit))

        faint = (_FAINT * rms(scan[is_near])) ** 2 or 1

        def means(sd: float) -> LocalMeans:
            return LocalMeans(is_known, sd * scale / grid.voxel_size)

        def share(band: tuple[float, float]) -> float:
            finer, coarser = map(means, band)
            seen, expected = (finer.of(v) - coarser.of(v) for v in (scan, drawn))
            left, whole = (np.bincount(blocks, v[is_near] ** 2) for v in (seen - expected, seen))
            of_noise = counts * variance * _passed(noise, np.multiply(band, scale), voxel_size)
            shares = (left - of_noise) / np.maximum(whole, of_noise + counts * faint + 1e-30)
            return max(float(np.median(shares[counts > counts.max() / 3])), 0.0)

        return cls(share(_BROAD), share(_FINE), unlabelled)


def _passed(noise: NoiseModel, sds: Floats, voxel_size: Floats) -> float:
    """The share of the `noise`'s variance that lies between Gaussians of two `sds` in mm."""
    spectrum = noise.spectrum
    squares = np.square(spectrum.frequencies(voxel_size)).sum(axis=0)
    finer, coarser = (np.exp(-2 * (np.pi * sd) ** 2 * squares) for sd in sds)
    return spectrum.with_power(spectrum.power * (finer - coarser) ** 2).variance
