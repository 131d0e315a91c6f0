"""Finding the noise model: from the image, from a replicate, or from samples of pure noise."""

from dataclasses import replace
from functools import partial

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.level import POOLED, level_in, measure_level, purity
from neurotpst.noise.model import NARROWEST, NoiseModel, gaussian_spectrum, normalised
from neurotpst.noise.separation import Separation, separate
from neurotpst.noise.spectrum import Fourier
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.messages import warn

# Measured over stated width. Reconstruction and resampling widen a filter, and nothing narrows it.
_AGREEING = (0.85, 1.27)
# Two readings from n voxels seldom differ in the log by more than this over √n.
_CHANCE = 3


def noise_of_image(
    voxels: Voxels,
    values: Floats,
    stated_fwhm: Floats | None = None,
    recorded_fwhm: Floats | None = None,
) -> NoiseModel:
    """Measure an image's noise from the image alone.

    Parameters
    ----------
    voxels : the mask
    values : (n,), NaN where missing
    stated_fwhm : (3,) mm. It is checked against the image, and serves if that shows no spectrum.
    recorded_fwhm : the same where none is stated, but it is not checked

    Returns
    -------
    The noise, with the image's spectrum beside it.
    """
    whole = Curvature(voxels, values)
    curvature = whole.sample
    if stated_fwhm is None and not curvature.shows_a_spectrum:
        stated_fwhm = recorded_fwhm
    stated = None if stated_fwhm is None else stated_fwhm / FWHM_PER_SD / voxels.grid.voxel_size
    if not curvature.shows_a_spectrum:
        return of_few_voxels(voxels, whole, stated)
    separating = partial(separate, curvature, voxels.grid.voxel_size)
    # The map of the level needs these of the whole image, while the network reads a part.
    found = (
        separating()
        if whole is curvature
        else beside(separating, lambda: (whole.flatness, whole.intensity))[0]
    )
    level = _level(whole, curvature, found)
    shape = normalised(found.noise, curvature.n_independent)
    sd = level[voxels.mask].astype(float)
    model = NoiseModel(
        voxels.mask,
        shape,
        sd,
        "estimated",
        found.uncertainty,
        broad_uncertainty=found.broad_uncertainty,
    )
    if stated is not None:
        _check_width(model, stated, voxels)
    return beside_image(model, voxels, curvature)


def noise_of_replicate(voxels: Voxels, values: Floats, replicate: Floats) -> NoiseModel:
    """Measure an image's noise from its difference to a second measurement that is as noisy.

    Parameters
    ----------
    voxels : the mask
    values, replicate : (n,), NaN where missing

    Returns
    -------
    The noise of the `values`, with their spectrum beside it.
    """
    difference = (values - replicate) / np.sqrt(2)
    mean = (values + replicate) / 2
    both = ~np.isnan(difference)
    if both.any() and np.ptp(mean[both]):
        # What an unequal scale leaves of the signal is no noise.
        signal = mean[both] - mean[both].mean()
        difference[both] -= signal * (signal @ difference[both]) / (signal @ signal)
    model = noise_of_samples(voxels, difference[:, None], mean)
    return with_image(replace(model, source="replicate"), voxels, values)


def noise_of_samples(
    voxels: Voxels, samples: Floats, intensity: Floats | None = None
) -> NoiseModel:
    """Measure noise from draws of it that hold no signal.

    Parameters
    ----------
    voxels : the mask
    samples : (n, k), NaN where missing
    intensity : (n,) an image that the level may follow

    Returns
    -------
    The noise, with no image beside it.
    """
    fourier = Fourier(voxels.mask.shape)
    known = np.asarray(~np.isnan(samples).any(axis=1))
    centred = np.where(known[:, None], samples, 0)
    centred = centred - known[:, None] * centred.sum(axis=0) / max(np.count_nonzero(known), 1)
    if not (unit := float(np.sqrt(np.mean(np.square(centred, dtype=float))))):
        return NoiseModel(voxels.mask, fourier.white(), np.zeros(len(samples)), "estimated")
    centred = centred / unit
    curvature = Curvature(voxels, np.where(known, centred[:, 0], np.nan))
    squares = voxels.volume(np.asarray(np.square(centred).mean(axis=1))) / curvature.by_slice**2
    weights = voxels.volume(known.astype(float))
    factors = measure_level(
        squares,
        weights,
        None if intensity is None else Curvature(voxels, intensity).intensity,
        POOLED * curvature.grain / samples.shape[1] ** (1 / 6),
    )
    level = curvature.by_slice * factors.size * factors.combined()
    window = curvature.taper if curvature.has_any else weights
    spectra = [
        fourier.periodogram(fourier.forward(voxels.volume(sample) * (window / level)), window)
        for sample in centred.T
    ]
    spectrum = spectra[0].with_power(np.mean([of_sample.power for of_sample in spectra], axis=0))
    shape = normalised(spectrum, len(spectra) * float(window.sum()))
    return NoiseModel(voxels.mask, shape, unit * level[voxels.mask].astype(float), "estimated")


def with_image(model: NoiseModel, voxels: Voxels, values: Floats) -> NoiseModel:
    """The `model`, with the spectrum of the (n,) `values` that hold its noise."""
    return beside_image(model, voxels, Curvature(voxels, values).sample)


def beside_image(model: NoiseModel, voxels: Voxels, curvature: Curvature) -> NoiseModel:
    """The `model`, with the spectrum of the image that has this `curvature`, if it shows one."""
    if not (curvature.shows_a_spectrum and model.sd.any()):
        return replace(model, image=None)
    size = curvature.in_own_units(voxels.volume(model.sd / curvature.unit))
    # A large image's is that of a sample, whose cells may be other than the model's.
    power = curvature.spectrum.at(list(model.spectrum.centres))
    return replace(model, image=model.spectrum.with_power(power / size**2))


def of_few_voxels(voxels: Voxels, curvature: Curvature, stated: Floats | None) -> NoiseModel:
    """The noise where no spectrum shows: one level, and a filter of the `stated` SDs or none.

    It is uncertain as far as simple readings of it disagree.
    """
    shape = gaussian_spectrum(curvature.fourier, np.zeros(3) if stated is None else stated)
    sd = uncertainty = 0.0
    if curvature.has_any:
        readings, count = curvature.sds_shown(shape)
        # A median is 0 where counts are few. Anatomy only adds to a reading, and so does chance.
        readings = readings[readings > 1e-3 * readings[0]]
        chance = _CHANCE / np.sqrt(count)
        sd = float(min(readings[0], readings.min() * np.exp(chance)))
        uncertainty = float(2 * max(np.ptp(np.log(readings)) - chance, 0))
    level = np.full(voxels.count, sd * curvature.unit)
    return NoiseModel(
        voxels.mask, shape, level, "estimated" if stated is None else "given", uncertainty
    )


def _level(whole: Curvature, sample: Curvature, found: Separation) -> Floats:
    """A volume of the SD of the noise that was `found` in a `sample` of the `whole` image."""
    factors = level_in(whole, found.log_shares, found.noise)
    exponents = found.exponents.copy()
    # The network is not shown the map, so it shrinks even a slope that is plainly the noise's.
    exponents[0] += (1 - exponents[0]) * purity(found.log_shares, found.noise) ** 2
    level = whole.by_slice * factors.combined(exponents)
    size = np.sqrt(found.noise.variance) * sample.unit / sample.in_own_units(level)
    return np.asarray(level * np.float32(size))


def _check_width(model: NoiseModel, stated: Floats, voxels: Voxels) -> None:
    """Warn if the image does not bear out the `stated` SDs."""
    thick = np.array(voxels.mask.shape) >= 8
    ratios = (np.maximum(model.widths, NARROWEST) / np.maximum(stated, NARROWEST))[thick]
    if np.all((ratios >= _AGREEING[0]) & (ratios <= _AGREEING[1])):
        return
    found = " × ".join(f"{w:.1f}" for w in FWHM_PER_SD * model.widths * voxels.grid.voxel_size)
    seen = f"The noise is {found} mm FWHM wide (right-left, front-back, head-foot)"
    if not model.trusted:
        seen = "The image holds too much detail to show noise of that kind"
    said = f"{seen}, which is not the width given. What the image shows was used."
    if model.trusted and ratios.min() >= _AGREEING[0]:
        warn(f"{said} Reconstruction and resampling widen a filter.")
    else:
        warn(said, ("noise_fwhm", "Check --noise-fwhm, or make it binding with --noise-sd."))
