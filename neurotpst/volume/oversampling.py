"""Fitting a large scan that the scanner interpolated at about the matrix that it was acquired on.

Every second voxel of such a scan holds nearly all of it. The fit to those is interpolated, which
has up to 4% more error than a fit to all voxels, at a quarter of the time and memory.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import along_axes, blur
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, voxels_of
from neurotpst.noise.chance import CLEAR
from neurotpst.noise.measure import noise_of_image
from neurotpst.volume.assessment import Evidence
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.request import Request

# A smaller mask is fitted whole in about 2 GB, which is a little more accurate.
_MIN_VOXELS = 8_000_000
_SAMPLE_EDGE = 96
# The power of fourth differences over that of second ones: 11.7 in white noise, and at most 4 in an
# image of half the bandwidth.
_MAX_ROUGHNESS = 7
# Above the first frequency, in cycles a voxel, the image has under this share of the noise's power.
_BAND_EDGE, _MAX_POWER_BEYOND = 0.28, 0.12
_LANCZOS_LOBES = 6
_MIN_REGION_VOXELS = 8


@dataclass(frozen=True, eq=False)
class Thinning:
    """Every voxel of the `fine` ones whose indices are multiples of the (3,) `strides`."""

    fine: Voxels
    strides: Ints

    @classmethod
    def suited_to(cls, voxels: Voxels, values: Floats, request: Request) -> Self | None:
        """Return the thinning that loses next to nothing of the (n,) `values`, if there is one."""
        if np.isnan(values).any():
            return None
        thinning = cls(voxels, 1 + _oversampled_axes(voxels, values))
        if thinning.strides.max() == 1:
            return None
        atlas = request.atlas
        has_regions = not atlas or thinning.atlas(atlas).counts.min() >= _MIN_REGION_VOXELS
        return thinning if has_regions else None

    @cached_property
    def coarse(self) -> Voxels:
        """The voxels that are kept, on a grid of their own."""
        affine = self.fine.grid.affine @ np.diag([*self.strides, 1])
        return voxels_of(self._mask, None, Grid(self._mask.shape, affine))

    def frame(self, values: Floats, evidence: Evidence) -> tuple[Floats, Evidence]:
        """Return a frame's values and evidence at the voxels that are kept."""
        replicate, sd = (None if each is None else each[self._kept] for each in evidence[:2])
        return values[self._kept], Evidence(replicate, sd)

    def atlas(self, atlas: Atlas) -> Atlas:
        """Return the same regions on the voxels that are kept."""
        return atlas.on(self._kept)

    def restored(
        self, values: Floats, fitted: Floats, noise_sd: Floats, share_kept: float
    ) -> Floats:
        """Return the fit to the fine (n,) `values`, from the coarse voxels' `fitted` values.

        What the coarse voxels cannot tell of the values is mostly noise. It is kept by the same
        share as the fit keeps of white noise, and whole where it is clear of the (n,) `noise_sd`
        or at the mask's edge.
        """
        origin = values[self._kept].mean()
        samples = values[self._kept] - origin
        between = (values - origin).astype(np.float32) - self._interpolated(self._extended(samples))
        between *= (np.abs(between) < CLEAR * noise_sd) & (self._cover > 0.999)
        between *= np.float32(1 - share_kept)
        between += self._interpolated(self._volume(samples + origin - fitted))
        return np.asarray(values - between, np.float32)

    def spread(self, values: Floats) -> Floats:
        """Return a smooth map of the coarse voxels at the fine ones, trilinearly."""
        overall = np.float32(values.mean(dtype=float))
        return np.asarray(
            overall + self._linear(self._volume(values - overall)) / np.maximum(self._cover, 1e-6)
        )

    @cached_property
    def _mask(self) -> Bools:
        return np.ascontiguousarray(self.fine.mask[self._slices])

    @cached_property
    def _kept(self) -> Bools:
        on_grid = np.zeros(self.fine.grid.shape, bool)
        on_grid[self._slices] = True
        return np.asarray(on_grid[self.fine.mask])

    @cached_property
    def _cover(self) -> Floats:
        """The (n,) share of each fine voxel's nearest coarse ones that lie in the mask."""
        return self._linear(self._mask)

    @property
    def _slices(self) -> tuple[slice, ...]:
        return tuple(slice(None, None, stride) for stride in self.strides)

    def _volume(self, values: Floats) -> Floats:
        volume = np.zeros(self._mask.shape, np.float32)
        volume[self._mask] = values
        return volume

    def _extended(self, values: Floats) -> Floats:
        """A volume that goes on smoothly beyond the mask, so that interpolation does not ring."""
        volume, sds = self._volume(values), 1.5 * (self.strides - 1)
        return np.where(
            self._mask, volume, blur(volume, sds) / (blur(self._mask, sds) + np.float32(1e-6))
        )

    def _linear(self, volume: Floats | Bools) -> Floats:
        return along_axes(volume, [np.maximum(1 - np.abs(lags), 0) for lags in self._lags])[
            self.fine.mask
        ]

    def _interpolated(self, volume: Floats) -> Floats:
        matrices = [
            np.round(np.sinc(lags) * np.sinc(lags / _LANCZOS_LOBES), 9)
            * (abs(lags) < _LANCZOS_LOBES)
            for lags in self._lags
        ]
        return along_axes(volume, [each / each.sum(axis=1, keepdims=True) for each in matrices])[
            self.fine.mask
        ]

    @property
    def _lags(self) -> list[Floats]:
        """For each axis, the (fine, coarse) distances in coarse voxels."""
        axes = zip(self.fine.grid.shape, self._mask.shape, self.strides, strict=True)
        return [
            np.arange(fine)[:, None] / stride - np.arange(coarse) for fine, coarse, stride in axes
        ]


def may_thin(voxels: Voxels, request: Request) -> bool:
    """Whether the mask is large, and no option promises something of each voxel or border."""
    is_default_spline = request.adaptive and request.mesh is None and request.degree == 2
    is_free = not (request.non_negative or request.n_coils)
    return bool(
        voxels.count >= _MIN_VOXELS and is_default_spline and is_free and voxels.regions.max() == 1
    )


def _oversampled_axes(voxels: Voxels, values: Floats) -> Bools:
    """Judge the (3,) axes by the part of the image around the middle of the mask's box."""
    box = tuple(
        slice(max(n - _SAMPLE_EDGE, 0) // 2, (n + _SAMPLE_EDGE) // 2) for n in voxels.grid.shape
    )
    volume, inside = voxels.volume(values - values[0], np.nan)[box].copy(), voxels.mask[box]
    powers = np.array(
        [
            [np.nansum(np.square(np.diff(volume, order, axis), dtype=float)) for axis in range(3)]
            for order in (2, 4)
        ]
    )
    if not (is_smooth := powers[1] < _MAX_ROUGHNESS * powers[0]).any():
        return np.asarray(is_smooth)
    sample = voxels_of(inside, None, Grid(inside.shape, voxels.grid.affine))
    if (image := noise_of_image(sample, volume[inside].astype(float)).image) is None:
        return np.zeros(3, bool)
    beyond = np.tensordot(
        image.frequencies(np.ones(3)) > _BAND_EDGE, image.power * image.weights, 3
    )
    return np.asarray(
        is_smooth & (beyond < _MAX_POWER_BEYOND) & (np.array(inside.shape) == _SAMPLE_EDGE)
    )
