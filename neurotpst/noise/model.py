"""The noise model: stationary noise of any spectrum, times a level that varies in space."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints, rms
from neurotpst.estimate.bootstrap import mammen_weights
from neurotpst.mesh.filters import FWHM_PER_SD, sds_that_correlate
from neurotpst.noise.spectrum import Fourier, Spectrum

# Below this, a correlation between neighbours is none.
SLIGHT_CORRELATION = 0.06
# The SD, in voxels, of the filter that gives it. Narrower ones cannot be told apart.
NARROWEST = float(1 / np.sqrt(2 * np.log(2 / SLIGHT_CORRELATION)))
# Draws are made on a torus, with this many voxels between opposite faces.
_MARGIN = 8
# A level is trusted if the SD of its log is under this, so that it is likely within a fifth.
MOST_UNCERTAINTY_TRUSTED = 0.2
# In SDs of its log. Up to an uncertainty of 0.23, so for any trusted level, this costs nothing.
_SDS_TOO_HIGH = 1.5
# A level whose log is this uncertain, a factor of two, tells nothing.
_USELESS = np.log(2)
# The noise's variance may be this share higher than it was read.
_MISREAD_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Noise on the voxels of `mask`: a `spectrum` of variance 1, times the (n,) level `sd`.

    `source` is "given", "replicate", "frames" or "estimated". `uncertainty` is the SD of the
    level's log, and 0 if that `is_stated` or was read from samples of noise alone. `image` is the
    typical spectrum of an image over `sd`, if one has been set beside the model. `step` is the gap
    between that image's values, such as one count. `broad_uncertainty` is that of the noise's
    lowest frequencies, which anatomy hides most, and on which a region's mean depends.
    """

    mask: Bools
    spectrum: Spectrum
    sd: Floats
    source: str
    uncertainty: float = 0.0
    image: Spectrum | None = None
    is_stated: bool = False
    step: float = 0.0
    broad_uncertainty: float = 0.0

    @property
    def trusted(self) -> bool:
        """Whether the noise showed clearly beside the image's detail."""
        return self.uncertainty < MOST_UNCERTAINTY_TRUSTED

    def safe_share(self, removed: Floats) -> float:
        """How much may go of the (n,) values that a fit has `removed`.

        If only the share p of their variance is noise, removing up to 2p of it does no harm. The
        level may be `_SDS_TOO_HIGH` too high, and one that is uncertain by a factor of two tells
        nothing.
        """
        least, nothing = 2 * np.exp(-2 * _SDS_TOO_HIGH * np.array([self.uncertainty, _USELESS]))
        in_doubt = np.clip((least - nothing) / (1 - nothing), 0, 1)
        # Whatever a fit removes beyond all of the noise is signal.
        over_noise = (rms(removed) / rms(self.sd)) ** 2 if self.sd.any() else 0
        return float(in_doubt / max(over_noise - _MISREAD_VARIANCE, 1))

    @cached_property
    def is_white(self) -> bool:
        """Whether the voxels' noise is independent."""
        return not np.ptp(self.spectrum.power)

    @cached_property
    def widths(self) -> Floats:
        """The (3,) SDs, in voxels, of the Gaussian filter that correlates neighbours as much."""
        correlations = self.spectrum.correlations()
        return sds_that_correlate(correlations) * (correlations >= SLIGHT_CORRELATION)

    @property
    def strides(self) -> Ints:
        """The (3,) steps of a thinned grid that still shows all that passed the noise's filter."""
        return np.asarray(np.maximum(self.widths // 0.8, 1), int)

    def scaled(self, factor: Floats | float) -> Self:
        """The same noise times a number, or (n,) of them."""
        return replace(self, sd=self.sd * np.abs(factor), image=None)

    def amplified(self, factor: float) -> Self:
        """The model of the same image, if its noise were `factor` times as strong."""
        if factor == 1:
            return self
        image = self.image and self.image.with_power(self.image.power / factor**2)
        return replace(self, sd=self.sd * factor, image=image)

    def on_finer_voxels(self, mask: Bools, strides: Floats, sd: Floats) -> Self:
        """The same noise, of level `sd`, interpolated to voxels (3,) `strides` times as short."""
        spectrum = self.spectrum.upsampled(strides)
        return replace(self, mask=mask, spectrum=spectrum, sd=sd, image=None)

    def draw(self, rng: np.random.Generator) -> Floats:
        """(n,) Mammen weights with the noise's correlation and variance 1."""
        shape = len(self.sd) if self.is_white else self._filter[0].shape
        return self.correlated(mammen_weights(rng, shape))

    @property
    def sources(self) -> tuple[Ints, ...]:
        """The voxel indices, along each axis, of the white noise that a draw is made from."""
        if self.is_white:
            return np.nonzero(self.mask)
        return np.ix_(*map(np.arange, self._filter[0].shape))

    def correlated(self, white: Floats) -> Floats:
        """(n,) values with the noise's correlation, from `white` ones at its `sources`."""
        if self.is_white:
            return white
        fourier, amplitudes = self._filter
        transform = fourier.forward(white)
        transform *= amplitudes
        return np.asarray(fourier.inverse(transform)[self.mask])

    def describe(self, voxel_size: Floats) -> dict[str, Any]:
        """For the sidecar."""
        sd = float(np.sqrt(np.mean(np.square(self.sd, dtype=float))))
        frequencies, power = self.spectrum.radial(voxel_size)
        image = None if self.image is None else _rounded(self.image.radial(voxel_size)[1])
        return {
            "kind": "white" if self.is_white else "filtered",
            "source": self.source,
            "fwhm_mm": (FWHM_PER_SD * self.widths * voxel_size).round(3).tolist(),
            "sd": sd,
            "trusted": self.trusted,
            "uncertainty": round(self.uncertainty, 3),
            "spectrum": {
                "cycles_per_mm": _rounded(frequencies),
                "noise": _rounded(power),
                "image": image,
            },
        }

    @cached_property
    def _filter(self) -> tuple[Fourier, Floats]:
        fourier = Fourier(self.mask.shape, _MARGIN)
        power = self.spectrum.at(fourier.frequencies)
        return fourier, np.sqrt(power / np.float32(fourier.in_cells(power).variance))


def normalised(spectrum: Spectrum, n_values: float) -> Spectrum:
    """At variance 1, and white if the correlations are slight or could be chance in `n_values`."""
    slight = max(SLIGHT_CORRELATION, 4 / np.sqrt(max(n_values, 1)))
    if np.abs(spectrum.correlations()).max() < slight:
        return spectrum.with_power(1.0)
    return spectrum.with_power(spectrum.power / spectrum.variance)


def gaussian_spectrum(fourier: Fourier, sds: Floats) -> Spectrum:
    """That of white noise after a Gaussian of (3,) `sds` voxels, at variance 1."""
    white = fourier.white()
    falls = np.tensordot((2 * np.pi * sds) ** 2, white.frequencies(np.ones(3)) ** 2, 1)
    return normalised(white.with_power(np.exp(falls.min() - falls) + 1e-6), np.inf)


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.3g}") for value in values]
