"""How much of an image larger voxels would lose, from its spectrum along each axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.voxels import Voxels

# A smaller step saves too little to be worth an interpolation.
_STRIDES = np.r_[1, np.arange(1.5, 6.1, 0.25)]
# Interpolation passes this share of the frequencies that a grid holds.
_PASSBAND = 0.45
# Lines of the first length resolve a spectrum better. Those of the second fit in thinner masks.
_LINE_LENGTHS = (32, 16)
_N_LINES = 8000
_FEWEST_LINES = 30
_FREQUENCIES = fft.rfftfreq(256)[1:]
# Waves that are shorter than this many voxels count as detail.
_LONGEST_DETAIL = 32


@dataclass(frozen=True, eq=False)
class Bandwidth:
    """`tails` is (3, k): along each axis, the image's variance above each of k frequencies.

    It is infinite along an axis on which the mask is too thin to tell.
    """

    tails: Floats

    @classmethod
    def of(cls, voxels: Voxels, values: Floats) -> Self:
        """From lines of voxels all over the (n,) `values`, which are NaN where missing."""
        volume = voxels.volume(values - np.nanmean(values), np.nan)
        count = min(voxels.count, _N_LINES)
        chosen = np.random.default_rng(0).choice(voxels.count, count, replace=False)
        centres = np.array(np.unravel_index(np.flatnonzero(voxels.mask)[chosen], volume.shape))
        return cls(np.array([_tail(volume, centres, axis) for axis in range(3)]))

    @property
    def detail(self) -> float:
        """The variance of the image's detail, which its noise is a part of."""
        variances = self.tails[:, np.searchsorted(_FREQUENCIES, 1 / _LONGEST_DETAIL)]
        return float(np.max(variances, where=np.isfinite(variances), initial=0))

    def lost(self, strides: Floats) -> Floats:
        """The (3,) variances that voxels `strides` times as long would lose along each axis."""
        losses = [
            tail[np.searchsorted(_FREQUENCIES, _PASSBAND / stride)] if stride > 1 else 0.0
            for tail, stride in zip(self.tails, strides, strict=True)
        ]
        return np.array(losses)

    def strides(self, variance: float) -> Floats:
        """The longest (3,) strides that lose no more than this `variance` along any axis."""
        return np.asarray(_STRIDES[np.sum(self._losses <= variance, axis=0) - 1])

    def ladder(self) -> list[Floats]:
        """All the `strides` that any variance gives, from the longest down, but for (1, 1, 1)."""
        variances = np.unique(self._losses[np.isfinite(self._losses)])[::-1]
        return [strides for strides in map(self.strides, variances) if strides.max() > 1]

    @cached_property
    def _losses(self) -> Floats:
        return np.array([self.lost(np.full(3, stride)) for stride in _STRIDES])


def _tail(volume: Floats, centres: Ints, axis: int) -> Floats:
    """From the lines through the (3, m) `centres` that hold no NaN."""
    for length in _LINE_LENGTHS:
        if volume.shape[axis] <= length:
            continue
        indices = list(centres[..., None])
        firsts = np.clip(indices[axis] - length // 2, 0, volume.shape[axis] - length - 1)
        indices[axis] = firsts + np.arange(length + 1)
        # Differences even out the spectrum, so that the window spreads little from its peak.
        steps = np.diff(volume[tuple(indices)].astype(float))
        steps = steps[~np.isnan(steps).any(axis=1)]
        if len(steps) >= _FEWEST_LINES:
            window = np.hanning(length + 2)[1:-1]
            waves = fft.rfft(np.diag(window), 2 * len(_FREQUENCIES))[:, 1:]
            covariance = steps.T @ steps / len(steps)
            power = np.sum(waves.conj() * (covariance @ waves), axis=0).real / (window @ window)
            power /= np.square(2 * np.sin(np.pi * _FREQUENCIES)) * len(_FREQUENCIES)
            return np.asarray(np.cumsum(power[::-1])[::-1])
    return np.full(len(_FREQUENCIES), np.inf)
