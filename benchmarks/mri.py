"""The MRI scans of the benchmarks. None of them, and no head in them, was trained on."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from images import DATA
from scipy import ndimage

from neurotpst.simulate.phantom import Phantom

# Colin27 comes with MRIcron, which Debian packages as mricron-data.
TEMPLATES = Path(os.environ.get("MRICRON_TEMPLATES", "/usr/share/mricron/templates"))
# Its intensities of fluid, grey and white matter, and what they become in proton density.
_T1, _PROTON_DENSITY = (0, 30, 85, 113, 255), (0, 113, 100, 80, 80)
GREY_MATTER, WHITE_MATTER = _T1[2:4]


@dataclass(frozen=True, eq=False)
class Repeated(Phantom):
    """A real scan. Its `truth` is the mean of `n_others` measurements, whose noise is taken off."""

    n_others: int = 1

    def rmse(self, volume):
        floor = super().rmse(self.noisy) ** 2 / (self.n_others + 1)
        return float(np.sqrt(max(super().rmse(volume) ** 2 - floor, 0)))


def load(name):
    img = nib.load(DATA / f"mri/{name}.nii.gz")
    return img.get_fdata(), img.affine


def low_field():
    """The first of three 0.3 T scans, judged by the others, and one of those."""
    (scans, affine), mask = load("lowfield_t2_thrice"), load("lowfield_t2_mask")[0] > 0
    return Repeated(scans[..., 1:].mean(axis=-1), scans[..., 0], mask, affine, 2), scans[..., 1]


@cache
def colin():
    """The mean of 27 T1 scans of one head, on 1 mm voxels, with its brain as the mask."""
    head, brain = (nib.load(TEMPLATES / f"{name}.nii.gz") for name in ("ch2", "ch2bet"))
    return Phantom(head.get_fdata(), head.get_fdata(), brain.get_fdata() > 0, head.affine)


def proton_density():
    """Colin27 through a curve of intensity, in slices of 2.4 mm."""
    head = colin()
    values = np.where(head.mask, np.interp(head.truth, _T1, _PROTON_DENSITY), head.truth / 2)
    centres = np.arange(0.7, values.shape[2] - 1.7, 2.4)
    shares = np.clip(1.7 - abs(np.arange(values.shape[2])[:, None] - centres), 0, 1) / 2.4
    affine = head.affine @ nib.affines.from_matvec(np.diag([1, 1, 2.4]), [0, 0, centres[0]])
    return Phantom(values @ shares, values @ shares, head.mask @ shares > 0.5, affine)


def whole_head(shape=(192, 256, 256), voxel_size=(1, 1, 1)):
    """The raw MPRAGE's upper head and its mirror images, on a grid of any size."""
    values = load("mprage_upper_head")[0].astype(np.int16)
    values = np.pad(values, [(0, 0), (0, 0), (256 - values.shape[2], 0)], "symmetric")
    if values.shape != shape:
        values = np.rint(ndimage.zoom(values * 1.0, np.divide(shape, values.shape), order=1))
    return nib.Nifti1Image(values.astype(np.int16), np.diag([*voxel_size, 1]))


def rician(case, percent, seed):
    """With complex noise of `percent` of the brightest tissue, as BrainWeb states it."""
    rng = np.random.default_rng(seed)
    real, imaginary = rng.normal(0, percent / 100 * WHITE_MATTER, (2, *case.truth.shape))
    return replace(case, noisy=np.hypot(case.truth + real, imaginary))
