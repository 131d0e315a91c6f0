"""Templates with Gaussian noise added."""

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.simulate.phantom import Phantom, gaussian


def with_noise(
    truth: Floats, mask: Bools, affine: Floats, noise_sd: float, noise_fwhm: float, seed: int
) -> Phantom:
    """Scale `truth` to mean 1 in the mask, and add noise filtered by `noise_fwhm` mm."""
    truth = truth / truth[mask].mean()
    noise = np.random.default_rng(seed).standard_normal(truth.shape)
    if noise_fwhm:
        noise = gaussian(noise, affine, noise_fwhm)
        noise /= noise[mask].std()
    return Phantom(truth, truth + noise_sd * noise, mask, affine)


def noisy_brain(noise_sd: float = 0.2, noise_fwhm: float = 0, seed: int = 0) -> Phantom:
    """Like FDG PET on 2 mm voxels: MNI152's 4·grey + white matter, blurred by 4 mm FWHM."""
    from nilearn import datasets

    grey = datasets.load_mni152_gm_template(resolution=2)
    white = datasets.load_mni152_wm_template(resolution=2)
    mask = datasets.load_mni152_brain_mask(resolution=2).get_fdata() > 0
    uptake = gaussian(4 * grey.get_fdata() + white.get_fdata(), grey.affine, 4)
    return with_noise(uptake, mask, grey.affine, noise_sd, noise_fwhm, seed)
