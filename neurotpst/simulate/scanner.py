"""A PET scanner: blur, attenuation, Poisson counts, reconstruction, filters and rounding.

Its noise owes nothing to the package's noise model, so it can test that model.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.simulate.projection import N_SUBSETS, projector_for

_ATTENUATION_PER_MM = 0.0096
_SENSITIVITY_AT_ENDS = 0.4
_BACKGROUND_SHARE = 0.5
_BACKGROUND_SD_MM = 40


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


class Scanner:
    """Scans a body whose `density` is 1 in water, on voxels of `voxel_size` mm, square in a slice.

    Images come back in the activity's own units.
    """

    def __init__(self, density: Floats, voxel_size: Floats, resolution_fwhm: float = 4.5) -> None:
        self._voxel_size = np.asarray(voxel_size, float)
        self._resolution = resolution_fwhm / FWHM_PER_SD / self._voxel_size
        self._projector = projector_for(density.shape[:2])
        paths = self._projector.sinogram(density.astype(np.float32)) * self._voxel_size[0]
        from_centre = np.abs(np.linspace(-1, 1, density.shape[2]))
        sensitivity = 1 - (1 - _SENSITIVITY_AT_ENDS) * from_centre
        self._efficiency = (np.exp(-_ATTENUATION_PER_MM * paths) * sensitivity).astype(np.float32)

    def true_counts(self, activity: Floats) -> Floats:
        """The sinogram that one unit of exposure is expected to give."""
        return np.asarray(self._efficiency * self._projector.sinogram(self._blurred(activity)))

    def scan(
        self, activity: Floats, counts: float, how: Reconstruction, seed: int | None
    ) -> Floats:
        """An image from `counts` true counts. With no `seed`, that of the expected counts."""
        trues = self.true_counts(activity)
        exposure = np.float32(counts / trues.sum(dtype=float))
        trues *= exposure
        sds = (0, *(_BACKGROUND_SD_MM / self._voxel_size[1:]))
        spread = ndimage.gaussian_filter(self._projector.by_bin(trues).mean(axis=0)[None], sds)
        background = np.broadcast_to(spread, self._projector.by_bin(trues).shape)
        background = _BACKGROUND_SHARE * background.reshape(trues.shape) + np.float32(1e-9)
        prompts = trues + background
        if seed is not None:
            prompts = np.random.default_rng(seed).poisson(prompts).astype(np.float32)
        if how.method == "osem":
            image = self._osem(prompts, background, exposure * self._efficiency, activity, how)
        else:
            image = self._back_project((prompts - background) / (exposure * self._efficiency))
        image = self._filtered(image, how)
        if how.rotation:
            image = rotated(image, self._voxel_size, how.rotation)
        step = how.rounding * activity[activity > 0].mean()
        return image if seed is None or not step else np.asarray(np.rint(image / step) * step)

    def _blurred(self, volume: Floats) -> Floats:
        return np.asarray(ndimage.gaussian_filter(volume.astype(np.float32), self._resolution))

    def _osem(
        self, prompts: Floats, background: Floats, gain: Floats, like: Floats, how: Reconstruction
    ) -> Floats:
        projector, blur = self._projector, self._blurred if how.models_blur else np.asarray
        seen = [blur(projector.backward(gain[subset], subset)) for subset in range(N_SUBSETS)]
        image = np.full(like.shape, like.mean(), np.float32)
        # Steps of five keep successive subsets far apart in angle.
        for subset in (5 * step % N_SUBSETS for step in range(how.iterations * N_SUBSETS)):
            expected = gain[subset] * projector.forward(blur(image), subset) + background[subset]
            ratios = projector.backward(gain[subset] * prompts[subset] / expected, subset)
            image *= blur(ratios) / seen[subset]
        return image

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
