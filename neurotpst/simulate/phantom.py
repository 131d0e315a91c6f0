"""A noisy brain whose truth is known, and the Gaussian filter that a denoiser has to beat."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, rms
from neurotpst.mesh.filters import FWHM_PER_SD


@dataclass(frozen=True, eq=False)
class Phantom:
    """A `truth`, the same with noise, and a `mask`, on the grid of a (4, 4) `affine` in mm."""

    truth: Floats
    noisy: Floats
    mask: Bools
    affine: Floats

    def image(self, volume: Floats | Bools) -> nib.Nifti1Image:
        """A volume on this grid as a NIfTI image: uint8 if boolean, else float32."""
        stored = volume.astype(np.uint8 if volume.dtype == bool else np.float32)
        img = nib.Nifti1Image(stored, self.affine)
        img.header.set_xyzt_units("mm")
        return img

    def rmse(self, volume: Floats) -> float:
        """The root mean squared distance of a volume to the truth, inside the mask."""
        return rms(volume[self.mask] - self.truth[self.mask])

    def best_gaussian(self) -> tuple[float, Floats]:
        """The FWHM in mm and result of the Gaussian nearest the truth, plain or mask-normalised."""
        from scipy.optimize import minimize_scalar

        def error(fwhm: float, within_mask: bool) -> float:
            return self.rmse(self._gaussian(fwhm, within_mask))

        searches = {
            within_mask: minimize_scalar(
                error, bounds=(0.5, 20), args=(within_mask,), options={"xatol": 0.05}
            )
            for within_mask in (False, True)
        }
        within_mask, best = min(searches.items(), key=lambda search: search[1].fun)
        return float(best.x), self._gaussian(best.x, within_mask)

    def _gaussian(self, fwhm: float, within_mask: bool) -> Floats:
        if not within_mask:
            return _blur(self.noisy, self.affine, fwhm)
        total = _blur(self.noisy * self.mask, self.affine, fwhm)
        weight = _blur(self.mask.astype(float), self.affine, fwhm)
        return np.asarray(np.divide(total, weight, out=np.zeros_like(total), where=self.mask))


def with_noise(
    truth: Floats, mask: Bools, affine: Floats, noise_sd: float, noise_fwhm: float, seed: int
) -> Phantom:
    """Scale `truth` to mean 1 in the mask, and add noise filtered by `noise_fwhm` mm."""
    truth = truth / truth[mask].mean()
    noise = np.random.default_rng(seed).standard_normal(truth.shape)
    if noise_fwhm:
        noise = _blur(noise, affine, noise_fwhm)
        noise /= noise[mask].std()
    return Phantom(truth, truth + noise_sd * noise, mask, affine)


def noisy_brain(noise_sd: float = 0.2, noise_fwhm: float = 0, seed: int = 0) -> Phantom:
    """Like FDG PET on 2 mm voxels: MNI152's 4·grey + white matter, blurred by 4 mm FWHM."""
    from nilearn import datasets

    grey = datasets.load_mni152_gm_template(resolution=2)
    white = datasets.load_mni152_wm_template(resolution=2)
    mask = datasets.load_mni152_brain_mask(resolution=2).get_fdata() > 0
    uptake = _blur(4 * grey.get_fdata() + white.get_fdata(), grey.affine, 4)
    return with_noise(uptake, mask, grey.affine, noise_sd, noise_fwhm, seed)


def _blur(volume: Floats, affine: Floats, fwhm: float) -> Floats:
    sigma = fwhm / FWHM_PER_SD / np.linalg.norm(affine[:3, :3], axis=0)
    return np.asarray(ndimage.gaussian_filter(volume, sigma))
