"""Statistics that tell anatomy from noise at each frequency, whatever their spectra.

In Gaussian noise, different frequencies are independent. An edge is not: where it has energy at one
frequency it has some at all, in the same direction and with aligned phases. So the image is
whitened, and each frequency's energy is weighted by maps that are made from lower ones. Noise gives
0, or for the maps of its own size a constant. That is repeated on grids half an octave apart.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, ndimage

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import blur
from neurotpst.mesh.separable import along_axes
from neurotpst.noise import bins
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.spectrum import Complexes, frequencies_of
from neurotpst.runtime.compiled import side_by_side

N_STATISTICS = 10
# These change their sign with the image's.
ODD = (7, 8, 9)
_ZOOMS = 2 ** (-np.arange(6) / 2)
# In cycles a voxel of each grid: the middles of the band that is judged, and of the lower one.
_UPPER = 0.36
_LOWER = 0.15
# A bin's statistics are shrunk as if it had this many frequencies more, which show nothing.
_PRIOR_COUNT = 30
_TINY = np.float32(1e-12)


def dependence(curvature: Curvature) -> Floats:
    """The (8, 8, 8, N_STATISTICS) statistics of an image, in the bins of frequency."""
    fourier = curvature.fourier
    cells = fourier.periodogram(curvature.transform, curvature.window)
    logs = np.log(cells.power + 1e-12 * cells.power.max())
    smooth = cells.with_power(np.exp(ndimage.gaussian_filter(logs, 0.5)))
    expected = smooth.at(fourier.frequencies) * np.square(curvature.window).sum()
    whitened = curvature.transform / np.sqrt(expected)
    # The finest grid is about as much work as the others.
    fine, coarse = side_by_side(
        [partial(_sums, curvature, whitened, zooms) for zooms in (_ZOOMS[:1], _ZOOMS[1:])]
    )
    sums = fine + coarse
    return np.asarray(np.moveaxis(sums[1:] / (sums[0] + _PRIOR_COUNT), 0, -1))


def _sums(curvature: Curvature, whitened: Complexes, zooms: Floats) -> Floats:
    """(1 + N_STATISTICS, 8, 8, 8): the energy in each bin, and the same under each map."""
    total = np.zeros((1 + N_STATISTICS, *bins.SHAPE), np.float32)
    for zoom in zooms:
        grid = _Grid(curvature, whitened, zoom)
        for sums, weighted in zip(total, grid.weighted_transforms(), strict=True):
            sums += grid.binned(weighted)
    return total


class _Grid:
    """The `whitened` transform of an image, on a grid with `zoom` times as many voxels a side."""

    def __init__(self, curvature: Curvature, whitened: Complexes, zoom: float) -> None:
        whole = curvature.fourier.shape
        self._shape = tuple(min(n, fft.next_fast_len(int(np.ceil(zoom * n)), True)) for n in whole)
        by_axis = zip(frequencies_of(self._shape), self._shape, strict=True)
        steps = [np.rint(f * m).astype(int) for f, m in by_axis]
        self._transform = whitened if zoom == 1 else whitened[tuple(steps)]
        axes = [(step / n).astype(np.float32) for step, n in zip(steps, whole, strict=True)]
        self._members = [bins.members(axis) for axis in axes]
        radii = np.sqrt(sum(axis**2 for axis in axes)) + np.float32(1e-6)
        self._directions = [axis / radii for axis in axes]
        octaves = np.log2(radii / np.float32(zoom))
        above = octaves - np.float32(np.log2(_UPPER))
        upper = np.maximum(1 - 2 * np.abs(above.clip(max=0) if zoom == 1 else above), 0)
        self._judged = np.conj(self._transform) * upper
        self._lower = np.maximum(1 - np.square((octaves - np.float32(np.log2(_LOWER))) / 0.7), 0)
        self._upper = np.clip(2 * above + 2, 0, 1)

        means = list(map(_mean_matrix, self._shape, whole, curvature.volume.shape))
        self._cover = along_axes(np.square(curvature.window), means)
        known = along_axes(curvature.known, means)
        self._intensity = blur(along_axes(curvature.volume, means), 1.0) / (blur(known, 1.0) + 1e-6)

    def binned(self, weighted: Complexes) -> Floats:
        """Its product with the image's transform in the upper band, summed over each bin."""
        return along_axes((self._judged * weighted).real, self._members)

    def weighted_transforms(self) -> Iterator[Complexes]:
        """The image's transform, and then that of what each statistic compares it with."""
        yield self._transform
        upper = self._inverse(self._transform * self._upper)
        lower = self._transform * self._lower
        # A band's Riesz transform points across its crests (Felsberg and Sommer, 2001).
        even = self._inverse(lower)
        turned = lower * np.complex64(1j)
        odd = [self._inverse(turned * direction) for direction in self._directions]
        across = sum(part * part for part in odd)
        energy = even * even + across
        cover = blur(self._cover, 2.5) + _TINY
        pooled = blur(energy, 2.5) + _TINY
        usual = pooled / cover * self._cover + _TINY
        near = blur(upper * upper, 1.0) / (blur(self._cover, 1.0) + _TINY)
        x, y, z = (
            np.roll(self._intensity, 1, a) - np.roll(self._intensity, -1, a) for a in range(3)
        )
        for weights in (
            energy / (energy + usual),
            self._share(pooled / cover),
            self._share(x * x + y * y + z * z),
            self._share(near),
            np.square(np.square(1 - self._share(near))),
        ):
            yield self._forward(upper * self._centred(weights))
        yield self._oriented(upper, odd, across + usual)
        size = np.sqrt(self._mean(upper * upper) / (self._mean(energy) + _TINY))
        yield self._forward(size * even * (even * even - 3 * across) / (energy + usual))
        yield self._forward(size * (even * even - across) / np.sqrt(energy + usual))
        yield self._forward(self._centred(np.abs(upper)))
        deviation = self._centred(self._intensity)
        yield self._forward(
            upper * np.tanh(deviation / (np.sqrt(self._mean(deviation**2)) + _TINY))
        )

    def _oriented(self, upper: Floats, odd: list[Floats], total: Floats) -> Complexes:
        """Each frequency is weighted by how nearly the lower band runs its way."""
        result = np.zeros_like(self._transform)
        scaled = [part / total for part in odd]
        third = sum(a * b for a, b in zip(odd, scaled, strict=True)) / 3
        for a, b in combinations_with_replacement(range(3), 2):
            entry = odd[a] * scaled[b] - third if a == b else 2 * odd[a] * scaled[b]
            along = self._directions[a] * self._directions[b]
            result += self._forward(upper * self._centred(entry)) * along
        return result

    def _share(self, sizes: Floats) -> Floats:
        """Positive `sizes` as 0 to 1, with ½ at their geometric mean."""
        sizes = sizes + _TINY
        return np.asarray(sizes / (sizes + np.exp(self._mean(np.log(sizes)))))

    def _mean(self, volume: Floats) -> np.float32:
        return np.float32(np.vdot(volume, self._cover) / self._cover.sum())

    def _centred(self, volume: Floats) -> Floats:
        return volume - self._mean(volume)

    def _forward(self, volume: Floats) -> Complexes:
        return np.asarray(fft.rfftn(volume, norm="ortho"))

    def _inverse(self, transform: Complexes) -> Floats:
        return np.asarray(fft.irfftn(transform, self._shape, norm="ortho"))


def _mean_matrix(count: int, padded: int, length: int) -> Floats:
    """From an axis of `length` voxels to means at `count` places over its `padded` length."""
    step = padded / count
    return np.asarray(
        np.maximum(1 - abs(np.arange(count)[:, None] - np.arange(length) / step), 0) / step
    )
