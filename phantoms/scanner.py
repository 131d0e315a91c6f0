"""The demo's scanner, with the other ways in which real scans are reconstructed and stored."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.simulate import scanner


@dataclass(frozen=True)
class Reconstruction:
    """How counts become an image. Widths are FWHMs in mm.

    `filter_fwhm` is the Gaussian filter's. With `axial_taps` it acts in the slice alone, and
    (¼, ½, ¼) across. `rotation` is in degrees about x, y and z, by trilinear interpolation.
    `rounding` is the step of the stored values, as a share of the image's mean.
    """

    method: Literal["osem", "fbp"] = "osem"
    iterations: int = 4
    models_blur: bool = False
    filter_fwhm: float = 4
    axial_taps: bool = False
    rotation: tuple[float, float, float] | None = None
    rounding: float = 1e-3


class Scanner(scanner.Scanner):
    """One that reconstructs as it is told."""

    def scan(
        self, activity: Floats, counts: float, how: Reconstruction, seed: int | None
    ) -> Floats:
        """An image from `counts` true counts. With no `seed`, that of the expected counts."""
        data = self.counted(activity, counts, seed)
        if how.method == "osem":
            image = self.osem(data, activity.mean(), how.iterations, how.models_blur)
        else:
            image = self._back_project((data.prompts - data.background) / data.gain)
        image = self._filtered(image, how)
        if how.rotation:
            image = rotated(image, self._voxel_size, how.rotation)
        step = how.rounding * activity[activity > 0].mean()
        return image if seed is None or not step else np.asarray(np.rint(image / step) * step)

    def _back_project(self, integrals: Floats) -> Floats:
        """Filtered back-projection: the ramp, under a Hann window."""
        projector = self._projector
        size = fft.next_fast_len(2 * projector.n_bins, real=True)
        # The ramp from its kernel, since sampling |f| itself would lose the mean.
        lags = np.minimum(np.arange(size), size - np.arange(size))
        kernel = np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2)
        response = fft.rfft(kernel).real * np.cos(np.pi * fft.rfftfreq(size)) ** 2
        spectra = fft.rfft(projector.by_bin(integrals), size, axis=1)
        filtered = fft.irfft(spectra * response[:, None].astype(np.float32), size, axis=1)
        subsets = filtered[:, : projector.n_bins].reshape(integrals.shape)
        total = np.sum([projector.backward(rays, n) for n, rays in enumerate(subsets)], axis=0)
        return np.asarray(total * np.float32(np.pi / projector.n_angles))

    def _filtered(self, image: Floats, how: Reconstruction) -> Floats:
        sds = how.filter_fwhm / FWHM_PER_SD / self._voxel_size
        if how.axial_taps:
            sds[2], image = 0, ndimage.correlate1d(image, [0.25, 0.5, 0.25], axis=2)
        return np.asarray(ndimage.gaussian_filter(image, sds))


def rotated(volume: Floats, voxel_size: Floats, degrees: tuple[float, float, float]) -> Floats:
    """The volume turned about its centre, trilinearly, with 0 where it has no data."""
    from scipy.spatial.transform import Rotation

    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix, centre = turn * voxel_size / voxel_size[:, None], (np.array(volume.shape) - 1) / 2
    return np.asarray(ndimage.affine_transform(volume, matrix, centre - matrix @ centre, order=1))
