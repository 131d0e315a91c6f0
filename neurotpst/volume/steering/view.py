"""What the network is shown of one region: bands of the image, each over its own noise.

Nothing in it depends on the image's scale or offset, or on a voxel outside the region.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints, sampled
from neurotpst.mesh.filters import Slots, gaussian_matrices, gaussian_matrix
from neurotpst.mesh.separable import along_axes
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import elementwise, side_by_side
from neurotpst.solve.differences.stencil import COLUMNS, ROWS

# The bands lie between Gaussians of these SDs, in the shortest edge of the thinned grid.
_SDS = (0, 0.55, 1, 1.9, 4)
N_BANDS = len(_SDS) - 1
# Before every s-th voxel is taken, a Gaussian of SD √((s² − 1) / 12) stands for the mean of s.
_BOX_VARIANCE = 1 / 12
# Beyond this many noise SDs a band grows as its logarithm.
_LINEAR_RANGE = 1.5
# Training saw little beyond this many, so an image with no noise is shown no more.
_LARGEST = 1e3
_FREQUENCIES = (np.arange(24) + 0.5) / 48
_TINY = np.float32(1e-6)


@dataclass(frozen=True, eq=False)
class SteeringView:
    """A region on its thinned grid, where it takes up the voxels that are `inside`.

    Attributes
    ----------
    maps : (m + 1, N_BANDS + 2) a row of zeros, and for each voxel inside: the bands, the share of
        it that holds data, and the share of its surroundings that does not
    by_axis : (3, 3) along each axis: the log of the voxel's edge over the shortest, and the noise's
        correlations at one and two steps
    overall : each band's log share of the noise, and its log median size over the noise; the
        uncertainty of the noise's level; whether that has none; and the fit's sharpening
    """

    inside: Bools
    maps: Floats
    by_axis: Floats
    overall: Floats

    @classmethod
    def of(
        cls,
        region: Bools,
        values: Floats,
        level: Floats,
        noise: NoiseModel,
        voxel_size: Floats,
        strides: Ints,
        sharpening: float,
        slots: Slots = None,
    ) -> Self:
        """From the `values`, NaN where missing, and noise `level` of the `region`'s voxels.

        Many regions may lie side by side, each in one of the `slots`.
        """
        spacing = voxel_size * strides / np.min(voxel_size * strides)
        sds = [np.hypot(thinning_sds(strides), sd * strides / spacing) for sd in _SDS]
        present = ~np.isnan(values)
        unit = level.mean()
        centre = values.mean(where=present) if present.any() else 0
        inside = thinned_mask(region, strides)

        def as_volume(vector: Floats | Bools) -> Floats:
            volume = np.zeros(region.shape, np.float32)
            volume[region] = vector
            return volume

        def seen(volume: Floats | Bools, widths: Floats) -> Floats:
            return np.asarray(thinned(volume, widths, strides, slots)[inside])

        cover = seen(region, sds[0]) + _TINY
        local = np.maximum(seen(as_volume(level / unit), sds[0]) / cover, _TINY)
        known = as_volume(present)
        image = as_volume(np.where(present, values - centre, 0) / unit)
        has_data = seen(known, sds[0]) / cover
        del cover
        sizes, correlations = _noise_in_bands(noise, region.shape, sds, strides)
        sample = sampled(np.flatnonzero(has_data > 0.5)).copy()
        maps = np.zeros((len(local) + 1, N_BANDS + 2), np.float32)
        maps[1:, -2] = has_data

        def mean_at(number: int) -> Floats:
            parts = [partial(seen, volume, sds[number]) for volume in (image, known)]
            sums, weights = side_by_side(parts)
            if number == N_BANDS - 1:
                maps[1:, -1] = 1 - weights
            return elementwise(lambda s, w: s / (w + _TINY), sums, weights)

        typical = np.zeros(N_BANDS)
        for number, means in enumerate(pairwise(map(mean_at, range(len(sds))))):
            band = elementwise(
                partial(_band, np.float32(sizes[number + 1])), *means, has_data, local
            )
            typical[number] = np.median(np.abs(band[sample])) if len(sample) else 0
            maps[1:, number] = elementwise(_compressed, band)
        facts = min(noise.uncertainty, 1), not noise.uncertainty, sharpening
        overall = np.r_[np.log(sizes[1:] / sizes[0]), np.log(typical + 0.1), facts]
        return cls(inside, maps, np.vstack([np.log(spacing), correlations]), overall)

    @property
    def facts(self) -> Floats:
        """All that it says of the region as a whole, in one float32 vector."""
        return np.append(self.by_axis, self.overall).astype(np.float32)


def _band(size: np.float32, finer: Floats, coarser: Floats, cover: Floats, level: Floats) -> Floats:
    """The difference of two local means, over the `size` that noise of this `level` gives it."""
    return np.asarray(np.clip((finer - coarser) * cover / (level * size), -_LARGEST, _LARGEST))


def _compressed(band: Floats) -> Floats:
    return np.asarray(_LINEAR_RANGE * np.arcsinh(band / _LINEAR_RANGE))


def stretches(facts: Floats) -> Floats:
    """The (6,) factors of W's entries that make a long voxel edge count for less from the start."""
    along = np.exp(-facts[:3] / 2)
    return np.asarray(along[list(ROWS)] * along[list(COLUMNS)])


def thinning_sds(strides: Ints) -> Floats:
    """The (3,) SDs, in voxels, of the filter that goes before thinning."""
    return np.asarray(np.sqrt(_BOX_VARIANCE * (strides**2 - 1)))


def thinned(volume: Floats | Bools, sds: Floats, strides: Ints, slots: Slots = None) -> Floats:
    """Every `strides`-th voxel of the `volume`, after a Gaussian of `sds` voxels within `slots`."""
    if not sds.any():
        return np.asarray(volume, np.float32)
    axes = zip(gaussian_matrices(volume.shape, sds, slots), strides, strict=True)
    return along_axes(volume, [matrix[::stride] for matrix, stride in axes])


def thinned_mask(region: Bools, strides: Ints) -> Bools:
    """The points of the thinned grid that are the nearest to some voxel of the `region`."""
    if strides.max() == 1:
        return region
    nearest = map(nearest_points, map(np.arange, region.shape), region.shape, strides)
    return np.asarray(along_axes(region, [np.eye(n[-1] + 1)[n].T for n in nearest]) > 0)


def nearest_points(indices: Ints, length: int, stride: int) -> Ints:
    """Along an axis of `length` voxels, the thinned grid's point nearest to each of `indices`."""
    return np.asarray(np.minimum((indices + stride // 2) // stride, (length - 1) // stride))


def _noise_in_bands(
    noise: NoiseModel, shape: tuple[int, ...], sds: list[Floats], strides: Ints
) -> tuple[Floats, Floats]:
    """The SD of the thinned noise and of each of its bands, and its (2, 3) correlations."""
    power = noise.spectrum.at([_FREQUENCIES] * 3).astype(float)

    def response(length: int, sd: float) -> Floats:
        taps = gaussian_matrix(length, sd)[length // 2]
        lags = np.arange(length) - length // 2
        return np.asarray(np.cos(2 * np.pi * np.outer(_FREQUENCIES, lags)) @ taps / taps.sum())

    passed = [np.einsum("i,j,k->ijk", *map(response, shape, widths)) for widths in sds]
    bands = [passed[0], *(finer - coarser for finer, coarser in pairwise(passed))]
    sizes = np.sqrt([np.mean(power * band**2) / power.mean() for band in bands]) + 1e-4
    kept = power * passed[0] ** 2
    along = np.array([kept.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]) / kept.sum()
    phases = 2 * np.pi * np.multiply.outer(np.outer((1, 2), strides), _FREQUENCIES)
    return sizes, np.sum(np.cos(phases) * along, axis=-1)
