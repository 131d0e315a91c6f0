"""Measuring noise by finite differences, which cancel the signal and stay inside one region.

A stencil is the order of the difference along each axis. White noise that went through a Gaussian
filter gives every stencil a known variance, so ratios between stencils tell the filter's width.
Differencing along two axes first leaves little signal to bias the third.
"""

from functools import cache
from math import comb

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.filters import taps

Stencil = tuple[int, ...]

_WIDTHS = np.r_[0, np.geomspace(0.25, 6, 160)]


class Differences:
    """The differences of a `volume` that is NaN where it has no value, at a `lag` in voxels."""

    def __init__(self, volume: Floats, regions: Ints, lag: int = 1) -> None:
        self.lag, self._regions = lag, regions
        self._has_borders = regions.max() > 1
        self._volumes: dict[Stencil, Floats] = {(0, 0, 0): volume}
        self._sizes: dict[Stencil, tuple[float, int]] = {}

    def of(self, stencil: Stencil) -> Floats:
        """The differences, NaN where the stencil does not fit. The array is smaller by its span."""
        if stencil not in self._volumes:
            axis = max(axis for axis in range(3) if stencil[axis])
            lower = self.of(tuple(order - (a == axis) for a, order in enumerate(stencil)))
            ahead, behind = (
                (slice(None),) * axis + (part,)
                for part in (slice(self.lag, None), slice(None, -self.lag))
            )
            differences = lower[ahead] - lower[behind]
            if self._has_borders:
                regions = self._regions[tuple(map(slice, lower.shape))]
                differences[regions[ahead] != regions[behind]] = np.nan
            self._volumes[stencil] = differences
        return self._volumes[stencil]

    def centred(self, stencil: Stencil) -> Floats:
        """The differences at the middle of their stencils, on the volume's own grid."""
        differences, placed = self.of(stencil), np.full(self._regions.shape, np.nan, np.float32)
        firsts = [order * self.lag // 2 for order in stencil]
        placed[tuple(map(slice, firsts, np.add(firsts, differences.shape)))] = differences
        return placed

    def forget(self) -> None:
        """Free the arrays of differences. They are computed again where needed."""
        self._volumes = {(0, 0, 0): self._volumes[0, 0, 0]}

    def count(self, stencil: Stencil) -> int:
        """The number of places where the stencil fits."""
        return self._size(stencil)[1]

    def noise_sd(self, stencil: Stencil, widths: Floats) -> float:
        """The SD of noise filtered by `widths` that would explain these differences alone."""
        return self._size(stencil)[0] / float(np.sqrt(gain(stencil, widths, self.lag)))

    def widths(self, base: Stencil, along: int) -> Floats:
        """The filter's SDs, each from `base` with its axis at orders `along` and `along` + 1."""
        widths = np.zeros(3)
        for axis in np.flatnonzero(base):
            low, high = (
                self._size(tuple(order if a == axis else base[a] for a in range(3)))[0]
                for order in (along, along + 1)
            )
            if low and high:
                ratios = _ratios(along, self.lag)
                widths[axis] = np.interp(-((high / low) ** 2), -ratios, _WIDTHS)
        return widths

    def _size(self, stencil: Stencil) -> tuple[float, int]:
        """An SD from the mean absolute value, which a few edges sway little, and the count."""
        if stencil not in self._sizes:
            differences = self.of(stencil)
            sizes = np.abs(differences[~np.isnan(differences)])
            mean = sizes.sum(dtype=float) / max(len(sizes), 1)
            self._sizes[stencil] = float(np.sqrt(np.pi / 2) * mean), len(sizes)
        return self._sizes[stencil]


def gain(stencil: Stencil, widths: Floats, lag: int) -> float:
    """The variance of a stencil's differences, for noise of variance 1 filtered by `widths`."""
    return float(np.prod([_axis_gain(o, w, lag) for o, w in zip(stencil, widths, strict=True)]))


def _axis_gain(order: int, width: float, lag: int) -> float:
    weights = np.zeros(order * lag + 1)
    weights[::lag] = [(-1) ** step * comb(order, step) for step in range(order + 1)]
    return float(np.square(np.convolve(weights, taps(width))).sum())


@cache
def _ratios(order: int, lag: int) -> Floats:
    ratios = [_axis_gain(order + 1, w, lag) / _axis_gain(order, w, lag) for w in _WIDTHS]
    return np.asarray(np.minimum.accumulate(ratios))
