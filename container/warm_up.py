"""Denoise a small ball in each main way, so that numba compiles and caches the kernels."""

import warnings

import nibabel as nib
import numpy as np

import neurotpst as nt

warnings.simplefilter("ignore", nt.NeurotpstWarning)

x, y, z = np.indices((24, 24, 24)) - 11.5
ball = x**2 + y**2 + z**2 < 100
noisy = ball * (5 + np.sin(x / 3)) + 0.3 * np.random.default_rng(0).normal(size=ball.shape)
volume, series, mask, halves = (
    nib.Nifti1Image(array.astype(np.float32), np.diag([2.0, 2, 2, 1]))
    for array in (noisy, np.stack([noisy, 2 * noisy], axis=-1), ball, ball * (1 + (x > 0)))
)

result = nt.denoise(volume)
result.generate_report()
result.spline([[24, 24, 24]])
# A large mask is solved two columns at a time, in single or double precision.
block = nib.Nifti1Image(np.resize(noisy, (40, 40, 40)), np.eye(4))
for penalty in (0.1, 1e4):
    nt.denoise(block, nib.Nifti1Image(np.ones(block.shape), np.eye(4)), penalty=penalty)
# Its borders are many enough to be searched.
stripes = nib.Nifti1Image(1.0 + np.indices(block.shape)[0] // 4 % 2, np.eye(4))
nt.denoise(block, stripes, atlas_img=stripes, fwhm=0)
nt.denoise(series, mask, noise_fwhm=3, shared_penalty=True)
# Time courses, and a spot with one of its own, so that every stage of the joint fit runs.
times, spot = np.linspace(0, 1, 16), (x - 3) ** 2 + y**2 + z**2 < 5
frames = np.multiply.outer(ball * (5 + np.sin(x / 3)), 1 + times)
frames += np.multiply.outer(spot, np.cos(6 * times)) + np.random.default_rng(1).normal(
    size=frames.shape
)
nt.denoise(nib.Nifti1Image(frames, volume.affine), mask, series="joint", n_bootstrap=2)
# Strong noise on little detail gets coarse cells.
flat = nib.Nifti1Image(np.random.default_rng(2).normal(5, 1, block.shape), np.eye(4))
nt.denoise(flat, nib.Nifti1Image(np.ones(block.shape), np.eye(4)))
nt.denoise(nib.Nifti1Image(noisy - 4, volume.affine), mask, non_negative=True)
for settings in (
    {"n_bootstrap": 20},
    {"n_bootstrap": 2, "rician": True, "atlas_img": halves},
    {"fwhm": 12},
    {"fwhm": (5, 5, 8)},
    {"penalty": 1e4},
    {"guide_img": halves, "n_bootstrap": 2},
    {"labels_img": halves},
    {"labels_img": halves, "psf": 4, "n_bootstrap": 2},
    {"cell_size": 7},
    {"tile_size": 12},
    {"preset": "paper", "n_tetrahedra": 20, "n_bootstrap": 2},
):
    nt.denoise(volume, mask, **settings)
