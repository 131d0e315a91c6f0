"""Small synthetic volumes for the tests of the image estimator."""

import nibabel as nib
import numpy as np
from scipy import ndimage

import neurotpst as nt
from neurotpst.solve.differences.stencil import COLUMNS, ROWS

AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])
VOXELS_PER_MM_FWHM = 1 / 2 / np.sqrt(8 * np.log(2))


def image(volume, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(volume, dtype=np.float32), affine)


def centred(size):
    return np.indices((size,) * 3) - (size - 1) / 2


def ball(size):
    return (centred(size) ** 2).sum(axis=0) < (size / 2 - 0.5) ** 2


def waves(size):
    x, y, z = centred(size)
    return 1 + 0.5 * np.sin(x / 2.5) * np.cos(y / 3) + 0.3 * np.cos(z / 2)


def shells(size):
    """Sharp, curved edges between flat regions."""
    radius = np.linalg.norm(centred(size) - 2, axis=0)
    return 1 + 0.5 * np.tanh(3 * np.sin(radius / 2))


def noise(shape, seed=0, fwhm=0):
    """Variance 1, filtered by `fwhm` mm."""
    white = np.random.default_rng(seed).standard_normal(shape)
    sds = np.multiply(fwhm, VOXELS_PER_MM_FWHM)
    impulse = np.zeros(shape)
    impulse[0, 0, 0] = 1
    filtered, kernel = (ndimage.gaussian_filter(a, sds, mode="wrap") for a in (white, impulse))
    return filtered / np.linalg.norm(kernel)


def denoised(volume, mask, **settings):
    return nt.denoise(image(volume), image(mask), **settings).img.get_fdata()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def random_tensors(rng, count):
    """The (count, 6) entries of positive definite matrices of about unit size."""
    roots = np.eye(3) + rng.normal(0, 0.4, (count, 3, 3))
    return (roots @ roots.swapaxes(1, 2))[:, ROWS, COLUMNS].astype(np.float32)
