"""Gaussian filters on voxel arrays. Widths here are SDs in voxels, one for each axis."""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))


def blur(volume: Floats | Bools, sds: Floats | float) -> Floats:
    """The filtered volume as float32, taking everything beyond its edges for 0."""
    # Taps beyond the volume's own length would meet only zeros.
    radii = np.minimum(np.ceil(4 * np.broadcast_to(sds, 3)), volume.shape).astype(int).tolist()
    single = np.asarray(volume, dtype=np.float32)
    return np.asarray(ndimage.gaussian_filter(single, sds, mode="constant", radius=radii))


def local_mean(volume: Floats, sds: Floats | float, prior: Floats | float) -> Floats:
    """The weighted mean of the finite values nearby, and `prior` where there are none."""
    known = np.isfinite(volume)
    total, weight = blur(np.where(known, volume, 0), sds), blur(known, sds)
    return np.asarray((total + 1e-4 * prior) / (weight + 1e-4))


def taps(sd: float) -> Floats:
    """The sampled Gaussian, scaled so that it keeps the variance of white noise."""
    radius = int(np.ceil(4 * sd))
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sd, 1e-3)) ** 2)
    return np.asarray(weights / np.linalg.norm(weights))
