"""The stage that gives back to each region what the fit removed from it beyond noise.

Smoothing moves a region's mean towards its surroundings. In a large region that outweighs the
noise that it saves, and in a small one it does not. No voxel is changed here.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.spectrum import Fourier
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.propagation import Restoration
from neurotpst.volume.fits import Fits, FrameFit, RegionalMeans
from neurotpst.volume.frames import Frames
from neurotpst.volume.stages.interface import Stage
from neurotpst.volume.stages.regional.averaging import at_knots, variances_of_means
from neurotpst.volume.stages.regional.shrinkage import Removed, signal_in

# The noise's spectrum may be this many times as high as it was read.
_MISREAD = 1.4
# A noise-free image counts as one whose noise is this share of its size.
_FAINTEST_NOISE = 1e-6


class _OfFrame(NamedTuple):
    """The atlas's (r,) means of five maps, and two spectra at unit level.

    Attributes
    ----------
    removed, fitted : the input less the fit, which is 0 where that is missing; and the fit
    measured : 1 where the input is not missing
    variance, vigour : the noise's; and the square of what was removed over that, with a mean of 1
    spectra : (2, knots) of the noise that was removed, and of all the noise
    """

    removed: Floats
    fitted: Floats
    measured: Floats
    variance: Floats
    vigour: Floats
    spectra: Floats


class BestRegionalMeans(Stage):
    """It watches the fits go by, and revises the atlas's means once all are known."""

    def correct(self, fits: Fits, frames: Frames) -> Fits:
        """Return the same `fits`, with a way to the best means."""
        atlas = frames.atlas
        assert atlas
        seen: list[_OfFrame] = []

        def watched() -> Iterator[FrameFit]:
            for fit, (values, _) in zip(fits.stream, frames.read(), strict=True):
                seen.append(_of_frame(values, fit, frames.voxels, atlas))
                yield fit

        revised = partial(_revised, seen, frames, atlas)
        return replace(fits.with_stream(watched()), revise_regions=revised)


def _of_frame(values: Floats, fit: FrameFit, voxels: Voxels, atlas: Atlas) -> _OfFrame:
    is_known = ~np.isnan(values)
    values = np.where(is_known, values, fit.fitted)
    removed = values - fit.fitted
    sd = np.maximum(fit.noise_sd.astype(float), _FAINTEST_NOISE * rms(values) or 1)
    squares = np.square(removed / sd)

    fourier = Fourier(voxels.mask.shape)
    of_removed = fourier.forward(voxels.volume(removed / sd))
    of_input = fourier.forward(voxels.volume((values - values.mean()) / sd))
    power = fourier.periodogram(of_removed, is_known * 1.0)
    shared = fourier.in_cells((of_removed * of_input.conj()).real / max(is_known.sum(), 1))
    shared = power.with_power(np.maximum(shared.power, power.power))
    noise = at_knots(fit.noise.spectrum if fit.noise else fourier.white())
    # What the best fit removes covaries with the input as the noise does. Any more is signal.
    is_noise = np.minimum(_MISREAD * noise / at_knots(shared), 1) ** 2
    return _OfFrame(
        atlas.means(removed),
        atlas.means(fit.fitted),
        atlas.means(is_known * 1.0),
        atlas.means(sd**2),
        atlas.means(squares) / (squares.mean() or 1),
        np.array([is_noise * at_knots(power), noise]),
    )


def _revised(
    seen: list[_OfFrame], frames: Frames, atlas: Atlas, plain: RegionalMeans
) -> RegionalMeans:
    """A union of parts gets their mean, so that no composite changes another region's figures."""
    n_parts = atlas.shares.shape[0]
    *means, spectra = map(np.array, zip(*seen, strict=True))
    removed, fitted, measured, variance, vigour = (rows.T[:n_parts] for rows in means)
    averaged = variances_of_means(
        atlas.shares, frames.voxels.mask, spectra.reshape(2 * len(seen), -1)
    )
    signal = signal_in(
        Removed(
            removed,
            averaged[:, ::2] * variance * measured,
            np.sqrt(variance),
            averaged[:, 1::2] * variance,
            fitted,
            atlas.counts[:n_parts],
            vigour.mean(axis=1),
        ),
        is_in_time=frames.kind == "pet",
    )
    restorations = map(Restoration, (signal.slopes * measured).T, (signal.crosstalk * measured).T)
    return RegionalMeans(
        plain.means + (atlas.weights @ (signal.means * (vigour > 0))).T,
        [
            change.applied(errors, atlas)
            for errors, change in zip(plain.errors, restorations, strict=False)
        ],
    )
