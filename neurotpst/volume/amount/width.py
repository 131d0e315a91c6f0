"""Translating between a penalty and the FWHM of the Gaussian that removes as much white noise.

Both filters are applied to the same noise and compared in the deeper half of the mask, so the
luck of the draw cancels and the mask's edge counts for little.
"""

from collections.abc import Callable

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.messages import progress, warn

# In voxels, on the finest lattice. The FWHM grows about as the fourth root of the penalty.
_FWHM_AT_UNIT_PENALTY = 2.9
# The Gaussian is tried at these multiples of the smallest voxel edge.
_WIDTHS = 0.5 * 1.25 ** np.arange(32)
_ENOUGH_VOXELS = 60_000
_CLOSE_ENOUGH = 0.02
# At a slope below this, the penalty no longer changes the filter.
_LEVEL = 1e-4


def nominal_fwhm(penalty: float, voxel_edge: float) -> float:
    """About the FWHM, in mm, that a penalty is equivalent to."""
    return float(_FWHM_AT_UNIT_PENALTY * voxel_edge * (penalty / voxel_edge) ** 0.25)


def nominal_penalty(fwhm: float, voxel_edge: float) -> float:
    """The inverse of `nominal_fwhm`."""
    return voxel_edge * (fwhm / voxel_edge / _FWHM_AT_UNIT_PENALTY) ** 4


def white_probes(n_voxels: int, count: int, rng: np.random.Generator) -> Floats:
    """(n, `count`) random signs."""
    return rng.integers(2, size=(n_voxels, count), dtype=np.int8) * np.float32(2) - 1


def n_probes(n_voxels: int, in_one_pass: bool = True) -> int:
    """A small image needs several for a steady average. With the data, 15 fill one wide pass."""
    needed = -(-_ENOUGH_VOXELS // n_voxels)
    return 15 if in_one_pass and needed > 1 else min(needed, 15)


class WidthProbe:
    """White `probes`, (n, k), and what Gaussians leave of them in the `deep` voxels."""

    def __init__(self, meshed: MeshedMask, in_one_pass: bool = True) -> None:
        self._meshed = meshed
        # Not the user's seed: one --fwhm is one filter.
        count = n_probes(meshed.count, in_one_pass)
        self.probes = white_probes(meshed.count, count, np.random.default_rng(2718))
        depth = meshed.blurred(np.ones(len(self.probes)), 3)
        self.deep = depth >= np.median(depth) * (1 - 1e-3)
        self._gains: dict[int, float] = {}

    def fwhm(self, smoothed_probes: Floats) -> float:
        """The equivalent FWHM in mm, of the filter that turned `probes` into the argument."""
        gain = max(self.gain(smoothed_probes), 1e-30)
        if gain > 0.999:
            return 0.0
        edge = self._meshed.grid.voxel_size.min()
        guess = FWHM_PER_SD / np.sqrt(4 * np.pi) * gain ** (-1 / 3) * self._meshed.voxel_edge / edge
        # No Gaussian is told from another once it is wider than the mask.
        last = min(len(_WIDTHS) - 2, int(np.searchsorted(_WIDTHS, max(self._meshed.grid.shape))))
        step = int(np.clip(np.searchsorted(_WIDTHS, guess) - 1, 0, last))
        while step > 0 and self._gaussian_gain(step) < gain:
            step -= 1
        while step < last and self._gaussian_gain(step + 1) > gain:
            step += 1
        gains = np.log([self._gaussian_gain(step + 1), self._gaussian_gain(step)])
        width = np.exp(np.interp(np.log(gain), gains, np.log(_WIDTHS[[step + 1, step]])))
        return float(edge * width)

    def penalty(self, fwhm: float, smooth: Callable[[Floats, float], Floats]) -> float:
        """The penalty at which `smooth` is equivalent to a Gaussian of `fwhm` mm."""
        edge = self._meshed.voxel_edge
        target = np.log(self._gain_at(fwhm))
        # The secant method on logarithms, where the noise left is close to a straight line.
        bounds = np.log([1e-7 * edge, 1e9 * edge])
        position = np.clip(np.log(nominal_penalty(fwhm, edge)), *bounds)
        slope = -0.65
        misses: dict[float, float] = {}
        while len(misses) < 12 and position not in misses and slope < -_LEVEL:
            progress("Matching the penalty to the FWHM")
            miss = np.log(self.gain(smooth(self.probes, np.exp(position))) + 1e-30) - target
            for earlier in list(misses)[-1:]:
                slope = (miss - misses[earlier]) / (position - earlier)
            misses[position] = miss
            if abs(miss) < min(_CLOSE_ENOUGH, 0.1 * abs(target) + 1e-3):
                break
            position = np.clip(position - np.clip(miss / min(slope, -_LEVEL), -4, 4), *bounds)
        best = min(misses, key=lambda tried: abs(misses[tried]))
        if abs(misses[best]) > 0.2:
            cause = (
                "this spline smooths more even without one. Use smaller cells."
                if misses[best] < 0
                else "the mask or its regions are too small or thin to average that many voxels."
            )
            warn(f"No penalty matches --fwhm {fwhm:g}: {cause} The nearest was used.")
        return float(np.exp(best))

    def gaussian(self, fwhm: Floats | float) -> Floats:
        """The `probes` through a Gaussian of `fwhm` mm, or of (3,) widths."""
        sds = fwhm / FWHM_PER_SD / self._meshed.grid.voxel_size
        return np.transpose([self._meshed.local_means(probe, sds) for probe in self.probes.T])

    def gain(self, smoothed: Floats) -> float:
        """The share of the probes' variance that is left in `smoothed`."""
        return float(np.mean(np.square(smoothed[self.deep])))

    def _gaussian_gain(self, step: int) -> float:
        if step not in self._gains:
            self._gains[step] = self._gain_at(_WIDTHS[step] * self._meshed.grid.voxel_size.min())
        return self._gains[step]

    def _gain_at(self, fwhm: float) -> float:
        return self.gain(self.gaussian(fwhm))
