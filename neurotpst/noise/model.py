"""The noise model: white noise, through a Gaussian filter, times a level that varies in space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.bootstrap import mammen_weights
from neurotpst.mesh.filters import FWHM_PER_SD, local_mean, taps
from neurotpst.noise.differences import Differences, Stencil, gain

# SDs, in voxels, of the neighbourhoods over which differences are pooled.
_BROAD, _FINE = 4.0, 1.1


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Noise on the voxels of `mask`, filtered by a Gaussian of SDs `widths` (3,) in voxels.

    `source` is "given", "replicate" or "estimated". `trust` is the share of the measured variance
    that is surely noise and not detail. The level is read from `differences` through `stencil`,
    and multiplied by `unit`.
    """

    mask: Bools
    widths: Floats
    source: str
    trust: float
    differences: Differences
    stencil: Stencil
    unit: float

    @property
    def is_white(self) -> bool:
        """Whether neighbouring voxels have independent noise."""
        return not self.widths.any()

    @cached_property
    def broad_sd(self) -> Floats:
        """The (n,) level, averaged over a centimetre or two."""
        to_sd = np.sqrt(np.pi / 2 / gain(self.stencil, self.widths, self.differences.lag))
        return np.asarray(self.unit * to_sd * self._broad_sizes(self.stencil)[self.mask])

    @cached_property
    def local_sd(self) -> Floats:
        """The (n,) level that the bootstrap resamples: what the residuals nearby show.

        Differences stand in for residuals, so the fit absorbs none of the noise and adds no bias.
        A small stencil gives the detail; the broad level, with less signal in it, gives the scale.
        """
        small = tuple(min(order, 1) for order in self.stencil)
        sizes, broad = np.abs(self.differences.centred(small)), self._broad_sizes(small)
        fine = local_mean(sizes, _FINE * np.maximum(1, self.widths / 0.7), broad)
        ratio = np.divide(fine, broad, out=np.ones_like(fine), where=broad > 0)
        if self.differences.lag % 2:
            # A first difference lies between two voxels.
            ratio = ndimage.uniform_filter(ratio, np.add(small, 1), mode="nearest")
        return np.asarray(self.broad_sd * ratio[self.mask])

    def draw(self, rng: np.random.Generator) -> Floats:
        """(n,) Mammen weights with the noise's correlation and variance 1."""
        if self.is_white:
            return mammen_weights(rng, int(self.mask.sum()))
        filters = [taps(width) for width in self.widths]
        shape = tuple(n + len(f) - 1 for n, f in zip(self.mask.shape, filters, strict=True))
        field = mammen_weights(rng, shape).astype(np.float32)
        for axis, weights in enumerate(filters):
            inside = slice(len(weights) // 2, len(weights) // 2 + self.mask.shape[axis])
            field = ndimage.correlate1d(field, weights, axis)[(slice(None),) * axis + (inside,)]
        return np.asarray(field[self.mask], dtype=float)

    def describe(self, voxel_size: Floats) -> dict[str, Any]:
        """For the sidecar."""
        return {
            "kind": "white" if self.is_white else "filtered",
            "source": self.source,
            "fwhm_mm": (FWHM_PER_SD * self.widths * voxel_size).round(3).tolist(),
            "sd": float(np.sqrt(np.mean(self.broad_sd**2))),
            "trusted": self.trust == 1,
        }

    def _broad_sizes(self, stencil: Stencil) -> Floats:
        """Sizes and not squares: edges sway them less, and strong noise spills less into weak."""
        sizes = np.abs(self.differences.centred(stencil))
        self.differences.forget()
        known = sizes[~np.isnan(sizes)]
        overall = float(known.sum(dtype=float) / max(len(known), 1))
        return local_mean(sizes, _BROAD * np.maximum(1, self.widths / 1.2), overall)
