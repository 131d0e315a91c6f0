"""What users run on a series today. Each takes and gives an (x, y, z, frames) array."""

import numpy as np
from scipy import ndimage

from neurotpst.mesh.filters import FWHM_PER_SD


def gaussian(series, fwhm):
    """`fwhm` is in voxels."""
    return ndimage.gaussian_filter(series, fwhm / FWHM_PER_SD, axes=(0, 1, 2))


def hypr_lr(series, blurred, minutes, window):
    """A composite of the frames within `window`, times the ratio of blurred frame to composite.

    `blurred` is the series through a Gaussian. It serves every window, since blurring is linear.
    """
    frames = np.arange(len(minutes))
    weights = ((np.abs(frames - frames[:, None]) <= window) * minutes[:, None]).astype("f4")
    low = blurred @ weights
    return series @ weights * blurred / np.maximum(low, 1e-3 * low.mean())


def localpca(series, mask, noise_sds):
    """DIPY's, told each frame's noise, with the frames scaled to be equally noisy."""
    from dipy.denoise.localpca import localpca

    with np.errstate(invalid="ignore"):
        return localpca(series / noise_sds, sigma=np.ones(mask.shape), mask=mask) * noise_sds


def mppca(series, mask):
    from dipy.denoise.localpca import mppca

    with np.errstate(invalid="ignore"):
        return mppca(series, mask=mask)


def patch2self(series, bvals):
    from dipy.denoise.patch2self import patch2self

    return patch2self(series.copy(), bvals)
