"""Choosing the penalty with no solve: far from the mask's edge, the spline is a known filter."""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.model import NoiseModel

# In voxel edges.
_PENALTIES = 10 ** np.arange(-4, 4.01, 0.2)
_SHOWN = 5
# Measured on the finest lattice: kinks make it stiffer than a thin plate by 1 + 24 f², up to 4.3.
_KINKS, _STIFFEST = 24, 4.3


def spectral_choice(noise: NoiseModel, voxels: Voxels) -> PenaltyChoice:
    """Mallows' Cp from the spectra of the image's typical parts and of its noise."""
    assert noise.image is not None
    edge, shares = voxels.voxel_edge, noise.image.weights.ravel()
    roughness = _roughness(noise.image.frequencies(np.ones(3)), voxels.grid.voxel_size / edge)
    image, own = shares * noise.image.power.ravel(), shares * noise.spectrum.power.ravel()

    def cp(penalty: float) -> float:
        removed = 1 - 1 / (1 + penalty * roughness)
        return float(removed**2 @ image - 2 * removed @ own + own.sum())

    scores = np.array([cp(penalty) for penalty in _PENALTIES])
    best = int(scores.argmin())
    around = _PENALTIES[best] * 10 ** np.linspace(-0.2, 0.2, 21)
    shown = slice(max(best - _SHOWN, 0), best + _SHOWN + 1)
    variance = np.mean(np.square(noise.sd))
    chosen = edge * float(min(around, key=cp))
    return PenaltyChoice(chosen, "cp", edge * _PENALTIES[shown], variance * scores[shown])


def _roughness(frequencies: Floats, spacing: Floats) -> Floats:
    """What the penalty charges each of the (3, ...) `frequencies`, in cycles a voxel."""
    squares = np.square(frequencies).reshape(3, -1)
    stiffness = np.minimum(1 + _KINKS * squares.sum(axis=0), _STIFFEST)
    return np.asarray(((2 * np.pi / spacing) ** 2 @ squares) ** 2 * stiffness)
