"""The noise in what a joint fit's components leave, by which the rest of that is judged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from neurotpst.arrays import Floats

_SAMPLE_VOXELS = 20_000


@dataclass(frozen=True, eq=False)
class ResidualNoise:
    """An (n,) `sd`, and the (3,) SDs in voxels of the Gaussian that correlates neighbours alike."""

    sd: Floats
    widths: Floats

    @classmethod
    def of(cls, residual: Floats, level: Floats, widths: Floats) -> Self:
        """In a typical frame of the whitened (n, frames) `residual`, given its (n,) `level`."""
        rows = slice(None, None, 1 + len(residual) // _SAMPLE_VOXELS)
        sample = residual[rows] / level[rows, None]
        return cls(level * max(np.median(sample.std(axis=0)), 1e-6), widths)

    @property
    def grain(self) -> float:
        """The number of voxels that hold one independent value."""
        return 1 / _gain(self.widths)

    def share_left_by(self, sds: Floats) -> float:
        """The share of its variance that a Gaussian blur of (3,) `sds` voxels leaves."""
        return _gain(np.hypot(sds, self.widths)) * self.grain


def _gain(sds: Floats) -> float:
    """The same share of white noise."""
    taps = np.exp(-0.5 * np.minimum(np.arange(-99, 100) / sds[:, None], 20) ** 2)
    return float(np.prod(np.sum(taps**2, axis=1) / taps.sum(axis=1) ** 2))
