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
            return gaussian(self.noisy, self.affine, fwhm)
        total = gaussian(self.noisy * self.mask, self.affine, fwhm)
        weight = gaussian(self.mask.astype(float), self.affine, fwhm)
        return np.asarray(np.divide(total, weight, out=np.zeros_like(total), where=self.mask))


def gaussian(volume: Floats, affine: Floats, fwhm: float) -> Floats:
    """The `volume` through a Gaussian of `fwhm` mm."""
    sigma = fwhm / FWHM_PER_SD / np.linalg.norm(affine[:3, :3], axis=0)
    return np.asarray(ndimage.gaussian_filter(volume, sigma))
