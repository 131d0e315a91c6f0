"""The test images: a known truth of mean 1 in its mask, with seeded noise."""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn import datasets

import neurotpst as nt
from phantoms.templates import noisy_brain, with_noise

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# Each image's truth, its noise's SD, and the FWHM of the noise's filter in mm.
IMAGES = {
    "fdg": ("fdg", 0.2, 0),
    "brain": ("brain", 0.2, 0),
    "t1": ("t1", 0.12, 0),
    "fdg-corr": ("fdg", 0.2, 4),
    "brain-corr": ("brain", 0.2, 4),
}


def available(names):
    """The `names` whose truth is at hand. The FDG template is not part of the project."""
    if DATA.is_dir():
        return list(names)
    print(f"The FDG template is not in {DATA}, so its rows are left out.", file=sys.stderr)
    return [name for name in names if not name.startswith("fdg")]


@cache
def truth(name):
    """The noise-free image, its mask and its affine."""
    if name == "fdg":
        img = nib.load(DATA / "pet/fdg_cn_template.nii.gz")
        mask = nib.load(DATA / "pet/fdg_cn_template_mask_aligned.nii.gz").get_fdata() > 0
        return img.get_fdata(), mask, img.affine
    brain = noisy_brain()
    values = brain.truth if name == "brain" else datasets.load_mni152_template(2).get_fdata()
    return values, brain.mask, brain.affine


def phantom(name, seed):
    source, sd, fwhm = IMAGES[name]
    return with_noise(*truth(source), sd, fwhm, seed)


def with_truth(base, values):
    """The same noise on another truth."""
    return replace(base, truth=values, noisy=base.noisy - base.truth + values)


def denoised(case, **settings):
    result = nt.denoise(case.image(case.noisy), **{"mask_img": case.image(case.mask)} | settings)
    return np.asarray(result.img.dataobj, dtype=float)


def save(case, folder):
    """Write the noisy image and the mask, and return their paths."""
    paths = folder / "noisy.nii.gz", folder / "mask.nii.gz"
    for volume, path in zip((case.noisy, case.mask), paths, strict=True):
        case.image(volume).to_filename(path)
    return paths
