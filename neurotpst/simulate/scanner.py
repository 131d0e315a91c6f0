"""A PET scanner: blur, attenuation, Poisson counts, and OSEM.

Its noise owes nothing to the package's noise model, so it can test that model.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.mesh.separable import along_axes
from neurotpst.simulate.anatomy import TRACERS, Head
from neurotpst.simulate.phantom import Phantom, gaussian
from neurotpst.simulate.projection import N_SUBSETS, Projector

_ATTENUATION_PER_MM = 0.0096
_SENSITIVITY_AT_ENDS = 0.4
_BACKGROUND_SHARE = 0.5
_BACKGROUND_SD_MM = 40
# Counts are given for a brain of this many mm³. A smaller one gets its share.
BRAIN_MM3 = 1.9e6


class Sinograms(NamedTuple):
    """The `prompts` that were counted, their expected `background`, and each ray's `gain`."""

    prompts: Floats
    background: Floats
    gain: Floats


class Scanner:
    """Scans a body whose `density` is 1 in water, on voxels of `voxel_size` mm, square in a slice.

    Images come back in the activity's own units.
    """

    def __init__(self, density: Floats, voxel_size: Floats, resolution_fwhm: float = 4.5) -> None:
        self._voxel_size = np.asarray(voxel_size, float)
        self._resolution = resolution_fwhm / FWHM_PER_SD / self._voxel_size
        self._blur_matrices = [
            ndimage.gaussian_filter1d(np.eye(length), sd, axis=0)
            for length, sd in zip(density.shape, self._resolution, strict=True)
        ]
        self._projector = Projector(density.shape[:2])
        paths = self._projector.sinogram(density.astype(np.float32)) * self._voxel_size[0]
        from_centre = np.abs(np.linspace(-1, 1, density.shape[2]))
        sensitivity = 1 - (1 - _SENSITIVITY_AT_ENDS) * from_centre
        self._efficiency = (np.exp(-_ATTENUATION_PER_MM * paths) * sensitivity).astype(np.float32)

    def true_counts(self, activity: Floats) -> Floats:
        """The sinogram that one unit of exposure is expected to give."""
        return np.asarray(self._efficiency * self._projector.sinogram(self._blurred(activity)))

    def counted(self, activity: Floats, counts: float, seed: int | None) -> Sinograms:
        """An acquisition of `counts` true counts. With no `seed`, they are the expected ones."""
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
        return Sinograms(prompts, background, exposure * self._efficiency)

    def _blurred(self, volume: Floats) -> Floats:
        return np.asarray(ndimage.gaussian_filter(volume.astype(np.float32), self._resolution))

    def _blur_by_matrices(self, volume: Floats) -> Floats:
        """`_blurred`, several times as fast when it is asked again and again."""
        return along_axes(volume, self._blur_matrices)

    def osem(self, data: Sinograms, start: float, iterations: int, models_blur: bool) -> Floats:
        """The image after so many `iterations` from the level `start`."""
        prompts, background, gain = data
        projector = self._projector
        blur = self._blur_by_matrices if models_blur else np.asarray
        seen = [blur(projector.backward(gain[subset], subset)) for subset in range(N_SUBSETS)]
        image = np.full(seen[0].shape, start, np.float32)
        # Steps of five keep successive subsets far apart in angle.
        for subset in (5 * step % N_SUBSETS for step in range(iterations * N_SUBSETS)):
            expected = gain[subset] * projector.forward(blur(image), subset) + background[subset]
            ratios = projector.backward(gain[subset] * prompts[subset] / expected, subset)
            image *= blur(ratios) / seen[subset]
        return image


def fdg_scan(head: Head) -> Phantom:
    """12 million counts, 4 iterations and a 4 mm filter. The truth has the expected counts."""
    scanner = Scanner(head.density, np.array(head.voxel))
    activity = head.uptake(TRACERS["fdg"])
    counts = 12e6 * np.count_nonzero(head.brain) / BRAIN_MM3
    truth, noisy = (
        gaussian(
            scanner.osem(scanner.counted(activity, counts, seed), activity.mean(), 4, False),
            head.affine,
            4,
        )
        for seed in (None, 0)
    )
    scale = truth[head.mask].mean()
    return Phantom(truth / scale, noisy / scale, head.mask, head.affine)
