"""Choosing the penalty with no solve, since the spline on the finest lattice is nearly a filter.

It removes the share r = λK / (1 + λK) of a wave, with K the thin plate's (2πf)⁴ made stiffer by
the kinks. It also distorts the wave, within each cell and along the mask's edge. The constants
describe the residuals of waves in a ball, and a test holds them to it.
"""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.spectrum import Spectrum

# In voxel edges.
_PENALTIES = 10 ** np.arange(-4, 4.01, 0.25)
_SHOWN = 4
_KINKS = 24
_STIFFEST = 4.3
# Cells distort most between these two penalties.
_DISTORTING = (7e-4, 0.03)
_AT_THE_EDGE = 0.25
# A brain bends more along its surface than in its typical parts.
_SURFACE_SIGNAL = 2.0


def spectral_choice(image: Spectrum, noise: Spectrum, voxels: Voxels) -> PenaltyChoice:
    """Mallows' Cp, from the spectra of the `image` and of its `noise`."""
    edge = voxels.voxel_edge
    frequencies = image.frequencies(np.ones(3)).reshape(3, -1)
    waves = Waves(
        frequencies, voxels.grid.voxel_size / edge, _SURFACE_SIGNAL * voxels.surface_share
    )
    whole, of_noise = ((spectrum.weights * spectrum.power).ravel() for spectrum in (image, noise))

    def cp(penalty: float) -> float:
        removed, residual = waves.removed(penalty)
        return float(residual @ whole - 2 * removed @ of_noise + of_noise.sum())

    scores = np.array([cp(penalty) for penalty in _PENALTIES])
    best = int(scores.argmin())
    chosen = min(_PENALTIES[best] * 10 ** np.linspace(-0.2, 0.2, 17), key=cp)
    around_best = slice(max(best - _SHOWN, 0), best + _SHOWN + 1)
    return PenaltyChoice(
        edge * float(chosen), "cp", edge * _PENALTIES[around_best], scores[around_best]
    )


class Waves:
    """Waves of (3, k) `frequencies` in cycles a voxel, on voxels whose edges are as `spacing`."""

    def __init__(self, frequencies: Floats, spacing: Floats, surface_share: float) -> None:
        self._radii = np.linalg.norm(frequencies, axis=0)
        self._surface_share = surface_share
        self._in_cells = 1.35 * self._radii * np.maximum(1 - (2 * self._radii) ** 2, 0)
        stiffness = np.minimum(1 + _KINKS * self._radii**2, _STIFFEST)
        self._roughness = ((2 * np.pi / spacing) ** 2 @ frequencies**2) ** 2 * stiffness

    def removed(self, penalty: float) -> tuple[Floats, Floats]:
        """Each wave's share that the fit removes, and the power of its residual."""
        kept = 1 / (1 + penalty * self._roughness)
        onset, end = _DISTORTING
        in_cells = self._in_cells * penalty / (penalty + onset) / (1 + penalty / end) ** 0.9
        at_edge = _AT_THE_EDGE * self._surface_share * penalty**0.25 * kept
        return 1 - kept, (1 - kept) * (1 - kept + kept * (in_cells + at_edge))
