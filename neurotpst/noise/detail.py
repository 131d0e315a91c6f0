"""How much of a band of frequencies is anatomy, judged by what noise never does.

An edge runs the same way at every frequency, so a band that holds edges is oriented like the bands
below it. Edges are also sparse, which gives the band heavy tails. The noise of an iterative
reconstruction has heavy tails too, so they count only beside orientation.
"""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, ndimage

from neurotpst.arrays import Bools, Floats, sampled
from neurotpst.mesh.filters import along_axes, gaussian_matrix, local_mean
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.spectrum import Complexes, frequencies_of

# In multiples of the frequency that is judged.
_LOWER_BAND, _BAND, _TAIL_BAND = (0.4, 0.8), (0.9, 1.27), (0.95, 1.6)
# Agreement of orientations: that of reconstructed noise, of certain detail, and of pure detail.
_AGREEMENT = (0.07, 0.17, 0.7)
# Excess kurtosis: that of pure detail, and what the oriented edges account for at full agreement.
_KURTOSIS_OF_DETAIL, _KURTOSIS_OF_EDGES = 0.8, 0.5


class Detail:
    """Judges bands of the image that has this `curvature`."""

    def __init__(self, curvature: Curvature) -> None:
        self._curvature, self._plain = curvature, self._whitened(curvature, curvature.transform)

    def share(self, frequency: float) -> float:
        """From 0 to 1, at a `frequency` in cycles a mean voxel edge."""
        noise, certain, pure = _AGREEMENT
        agreement = self._agreement(self._plain, frequency)
        if agreement > noise:
            agreement = min(agreement, self._agreement(self._stabilised, frequency))
        if agreement <= noise:
            return 0.0
        tails = self._kurtosis(frequency) - _KURTOSIS_OF_EDGES * agreement
        sparsity = np.sqrt(np.clip(tails / _KURTOSIS_OF_DETAIL, 0, 1))
        by_tails = np.interp(agreement, [noise, certain], [0, sparsity])
        return float(max(by_tails, np.interp(agreement, [noise, pure], [0, 1])))

    @cached_property
    def _stabilised(self) -> Complexes:
        """Of the cube root. Noise that multiplies the image has harmonics, which this removes."""
        curvature = self._curvature
        low, middle = np.quantile(sampled(curvature.volume[curvature.known]), [0.001, 0.5])
        root = np.cbrt(np.maximum(curvature.volume - np.float32(low - 0.1 * (middle - low)), 0))
        return self._whitened(curvature, curvature.transform_of(root))

    @staticmethod
    def _whitened(curvature: Curvature, transform: Complexes) -> Complexes:
        fourier = curvature.fourier
        cells = fourier.periodogram(transform, curvature.window)
        smooth = cells.with_power(ndimage.gaussian_filter(cells.power, 0.6))
        return np.asarray(transform / np.sqrt(smooth.at(fourier.frequencies)))

    def _agreement(self, transform: Complexes, frequency: float) -> float:
        """The correlation between two bands' orientation tensors, less what chance can give."""
        band = _Band(self._curvature, transform, _BAND[1] * frequency)
        lower, upper = (band.orientations(frequency, edges) for edges in (_LOWER_BAND, _BAND))
        sizes = np.linalg.norm(lower) * np.linalg.norm(upper)
        if not sizes:
            return 0.0
        return float(np.vdot(lower, upper) / sizes - 1 / np.sqrt(lower.shape[1]))

    def _kurtosis(self, frequency: float) -> float:
        band = _Band(self._curvature, self._plain, _TAIL_BAND[1] * frequency)
        squares = np.square(band.filtered(band.between(frequency, _TAIL_BAND)))
        inside = band.window > 0.5 * band.window.max()
        squares = (squares / (local_mean(squares, inside, 3.0) + np.float32(1e-30)))[inside]
        return float(np.mean(squares**2) / np.mean(squares) ** 2 - 3)


class _Band:
    """The frequencies up to `highest`, on a grid that is just fine enough for them."""

    def __init__(self, curvature: Curvature, transform: Complexes, highest: float) -> None:
        whole, window = curvature.fourier.shape, curvature.window
        needed = np.minimum(2.2 * highest * np.minimum(curvature.spacing, 1e3), 1) * whole
        self._shape = tuple(
            min(n, fft.next_fast_len(int(np.ceil(m)), real=True))
            for m, n in zip(needed, whole, strict=True)
        )
        own = list(zip(frequencies_of(self._shape), self._shape, whole, strict=True))
        self._transform = transform[tuple(np.rint(f * m).astype(int) for f, m, _ in own)]
        self._axes = [
            f * np.float32(m / n / length)
            for (f, m, n), length in zip(own, curvature.spacing, strict=True)
        ]
        self._radii = np.sqrt(sum(f**2 for f in self._axes)) + np.float32(1e-9)
        padded = np.pad(window, [(0, n - m) for n, m in zip(whole, window.shape, strict=True)])
        self.window = padded[np.ix_(*(np.arange(m) * n // m for _, m, n in own))]

    def between(self, frequency: float, edges: tuple[float, float]) -> Bools:
        return np.asarray(
            (self._radii > edges[0] * frequency) & (self._radii < edges[1] * frequency)
        )

    def filtered(self, response: np.ndarray) -> Floats:
        return np.asarray(fft.irfftn(self._transform * response, self._shape))

    def orientations(self, frequency: float, edges: tuple[float, float]) -> Floats:
        """(6, places): the structure tensor at unit trace, less its mean, inside the window."""
        directed = self.between(frequency, edges) / self._radii * np.complex64(1j)
        slopes = [self.filtered(directed * f) for f in self._axes]
        pool = [gaussian_matrix(n, 1.1)[::2] for n in self._shape]
        pairs = combinations_with_replacement(range(3), 2)
        inside = self.window[::2, ::2, ::2] > 0.5 * self.window.max()
        tensors = np.array([along_axes(slopes[i] * slopes[j], pool)[inside] for i, j in pairs])
        tensors /= tensors[[0, 3, 5]].sum(axis=0) + np.float32(1e-30)
        return np.asarray(tensors - tensors.sum(axis=1, keepdims=True) / max(tensors.shape[1], 1))
