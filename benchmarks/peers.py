"""The peers, each given every advantage. As a script: ``peers.py PEER IMAGE OUTPUT``."""

import sys
from itertools import product

import numpy as np


def nlmeans(values, sigma, block_radius):
    from dipy.denoise.nlmeans import nlmeans

    # It clips at 0, so the image is lifted while it runs.
    lift = np.ptp(values) - values.min()
    options = {"block_radius": block_radius, "rician": False, "num_threads": 1}
    return nlmeans(values.astype(float) + lift, float(sigma), **options) - lift


def tuned_nlmeans(values, noise_sd, error):
    """The settings of `nlmeans` that give the least `error`."""
    settings = product(noise_sd * np.geomspace(0.022, 2.8, 15), (1, 2))
    return min(settings, key=lambda each: error(nlmeans(values, *each)))


def bm4d(values, noise):
    """Told the spectrum of `noise`, a sample of it on the same grid."""
    from bm4d import BM4DProfile, bm4d
    from scipy.ndimage import gaussian_filter

    # bm4d 4.2 calls this function by the name that NumPy 2.4 dropped.
    np.__dict__.setdefault("trapz", getattr(np, "trapezoid", None))
    window = np.einsum("i,j,k->ijk", *(np.hanning(n + 2)[1:-1] ** 0.5 for n in noise.shape))
    power = gaussian_filter(np.abs(np.fft.fftn(noise * window)) ** 2, 1.5, mode="wrap")
    profile = BM4DProfile()
    profile.num_threads = 1
    return bm4d(values, power / power.mean() * noise.var() * noise.size, profile)


def ants(values):
    """What `DenoiseImage` gives with each of its noise models. It finds the level itself."""
    from ants import denoise_image, from_numpy

    image = from_numpy(values.astype(np.float32))
    return [denoise_image(image, noise_model=kind).numpy() for kind in ("Rician", "Gaussian")]


def smooth_file(source, output):
    """What users do today."""
    from nilearn import image

    image.smooth_img(source, 6).to_filename(output)


def ants_file(source, output):
    from ants import denoise_image, image_read

    denoise_image(image_read(source)).to_filename(output)


def nlmeans_file(source, output):
    """As in DIPY's own example, with its default radii."""
    import nibabel as nib
    from dipy.denoise.nlmeans import nlmeans
    from dipy.denoise.noise_estimate import estimate_sigma

    img = nib.load(source)
    values = img.get_fdata()
    result = nlmeans(values, float(estimate_sigma(values)[0]), num_threads=-1)
    nib.Nifti1Image(result.astype(np.float32), img.affine).to_filename(output)


if __name__ == "__main__":
    {"smooth_img": smooth_file, "ants": ants_file, "nlmeans": nlmeans_file}[sys.argv[1]](
        *sys.argv[2:]
    )
