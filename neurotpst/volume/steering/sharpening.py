"""A steeper cut between what a fit keeps and removes, for images whose signal ends abruptly.

A penalty on second derivatives keeps the share h = 1 / (1 + λf⁴) of a wave. That falls too gently
for a smooth image under white noise: it passes noise far above the signal, and dims the signal. The
same fit, applied three times over as 3h² − 2h³, has neither fault (Kaiser and Hamming, 1977). It is
the least-squares spline under a penalty of higher order.
"""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.noise.model import NoiseModel

# The penalties that are compared, in voxel edges.
_PENALTIES = 10 ** np.arange(-3, 4, 0.2, dtype=np.float32)
# Two more solves must save at least the first of these shares of the noise that a fit leaves. From
# the second on, the fit is sharpened fully.
_GAINS = (0.15, 0.25)


def weights_of_repeats(sharpening: float) -> Floats:
    """Those of the fit, of the fit to that, and so on, for a `sharpening` from 0 to 1."""
    return np.trim_zeros(np.array([1 - sharpening, 3 * sharpening, -2 * sharpening]), "b")


def sharpening_for(noise: NoiseModel, voxel_size: Floats) -> float:
    """From 0 to 1, by what it gains in a linear fit, as the spectra of image and `noise` tell."""
    if noise.image is None:
        return 0.0
    spacing = voxel_size / np.cbrt(voxel_size.prod())
    sines = 2 * np.sin(np.pi * noise.spectrum.frequencies(np.ones(3)).reshape(3, -1))
    roughness = np.square(spacing**-2 @ sines**2).astype(np.float32)
    whole, of_noise = (
        (spectrum.weights * spectrum.power).ravel() for spectrum in (noise.image, noise.spectrum)
    )
    plain = 1 / (1 + _PENALTIES[:, None] * roughness)
    # Mallows' Cp, less a constant.
    before, after = (
        np.square(1 - kept) @ whole + 2 * kept @ of_noise
        for kept in (plain, plain**2 * (3 - 2 * plain))
    )
    left = np.square(plain[before.argmin()]) @ of_noise
    return float(np.interp((before.min() - after.min()) / left, _GAINS, [0, 1]))
