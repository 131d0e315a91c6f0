"""Finding the noise model: from the image, from a replicate, or from samples of pure noise."""

from dataclasses import replace

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD, local_mean
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.level import level_map
from neurotpst.noise.model import NARROWEST, SLIGHT_CORRELATION, NoiseModel
from neurotpst.noise.shoulder import separate
from neurotpst.noise.spectrum import Fourier, Spectrum
from neurotpst.runtime.messages import warn

# With fewer independent values than this, an image shows no spectrum.
_FEWEST_VALUES = 600
# Measured over stated width. Reconstruction and resampling widen a filter, and nothing narrows it.
_AGREEING = (0.85, 1.27)
# The SD, in grains, over which the level is pooled.
POOLED = 3.0


def noise_of_image(voxels: Voxels, values: Floats, stated_fwhm: Floats | None = None) -> NoiseModel:
    """The noise in (n,) `values`, NaN where missing. A (3,) `stated_fwhm`, in mm, is evidence."""
    whole = Curvature(voxels, values)
    curvature = whole.sample
    stated = None if stated_fwhm is None else stated_fwhm / FWHM_PER_SD / voxels.grid.voxel_size
    if not curvature.has_any or curvature.n_independent < _FEWEST_VALUES:
        return _of_few_voxels(voxels, whole, stated)
    found = separate(curvature, voxels.voxel_edge, stated)
    squares = np.square(whole.above(found.frequency) / whole.by_slice)
    level = level_map(squares, whole.calm, _intensity(whole), POOLED * whole.grain)
    level *= whole.by_slice
    level *= np.sqrt(found.noise.variance) / curvature.in_own_units(level) * curvature.unit
    shape = _shape(found.noise, curvature.n_independent)
    sd = level[voxels.mask].astype(float)
    model = NoiseModel(voxels.mask, shape, sd, "estimated", found.detail)
    if stated is not None and _agrees(model, stated, voxels):
        model = replace(model, source="given")
    return _beside(model, voxels, curvature)


def noise_of_replicate(voxels: Voxels, values: Floats, replicate: Floats) -> NoiseModel:
    """The noise in `values`, from their difference to a second measurement that is as noisy."""
    difference, mean = (values - replicate) / np.sqrt(2), (values + replicate) / 2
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
    """The noise of which the (n, k) `samples` are draws, NaN where missing.

    Its level may follow an (n,) `intensity`.
    """
    fourier, known = Fourier(voxels.mask.shape), np.asarray(~np.isnan(samples).any(axis=1))
    centred = np.where(known[:, None], samples, 0)
    centred = centred - known[:, None] * centred.sum(axis=0) / max(np.count_nonzero(known), 1)
    if not (unit := float(np.sqrt(np.mean(np.square(centred, dtype=float))))):
        return NoiseModel(voxels.mask, fourier.white(), np.zeros(len(samples)), "estimated")
    centred = centred / unit
    curvature = Curvature(voxels, np.where(known, centred[:, 0], np.nan))
    level = curvature.by_slice * level_map(
        voxels.volume(np.asarray(np.square(centred).mean(axis=1))) / curvature.by_slice**2,
        voxels.volume(known.astype(float)),
        None if intensity is None else _intensity(Curvature(voxels, intensity)),
        POOLED * curvature.grain / samples.shape[1] ** (1 / 6),
    )
    window = curvature.taper if curvature.has_any else voxels.volume(known.astype(float))
    spectra = [
        fourier.periodogram(fourier.forward(voxels.volume(sample) * (window / level)), window)
        for sample in centred.T
    ]
    spectrum = spectra[0].with_power(np.mean([each.power for each in spectra], axis=0))
    shape = _shape(spectrum, len(spectra) * float(window.sum()))
    return NoiseModel(voxels.mask, shape, unit * level[voxels.mask].astype(float), "estimated")


def with_image(model: NoiseModel, voxels: Voxels, values: Floats) -> NoiseModel:
    """The `model`, with the spectrum of the (n,) `values` that hold its noise."""
    return _beside(model, voxels, Curvature(voxels, values).sample)


def _beside(model: NoiseModel, voxels: Voxels, curvature: Curvature) -> NoiseModel:
    if not (curvature.has_any and model.sd.any()) or curvature.n_independent < _FEWEST_VALUES:
        return replace(model, image=None)
    size = curvature.in_own_units(voxels.volume(model.sd / curvature.unit))
    # A large image's is that of a sample, whose cells may be other than the model's.
    power = curvature.whole_spectrum.at(list(model.spectrum.centres))
    return replace(model, image=model.spectrum.with_power(power / size**2))


def _of_few_voxels(voxels: Voxels, curvature: Curvature, stated: Floats | None) -> NoiseModel:
    """One level, and the stated filter or none."""
    shape = curvature.fourier.white()
    if stated is not None and stated.any():
        falls = np.tensordot((2 * np.pi * stated) ** 2, shape.frequencies(np.ones(3)) ** 2, 1)
        shape = _shape(shape.with_power(np.exp(-falls) + 1e-6), np.inf)
    sizes = np.abs(curvature.laplacian[curvature.valid], dtype=float)
    sd = np.sqrt(np.pi / 2) * sizes.mean() / curvature.rms_for(shape) if sizes.any() else 0.0
    level = np.full(np.count_nonzero(voxels.mask), sd * curvature.unit)
    return NoiseModel(voxels.mask, shape, level, "estimated" if stated is None else "given")


def _intensity(curvature: Curvature) -> Floats:
    return local_mean(curvature.volume, curvature.known, 1.2 * curvature.grain)


def _shape(spectrum: Spectrum, n_values: float) -> Spectrum:
    """At variance 1, and white if the correlations are slight or could be chance."""
    slight = max(SLIGHT_CORRELATION, 4 / np.sqrt(max(n_values, 1)))
    if np.abs(spectrum.correlations()).max() < slight:
        return spectrum.with_power(1.0)
    return spectrum.with_power(spectrum.power / spectrum.variance)


def _agrees(model: NoiseModel, stated: Floats, voxels: Voxels) -> bool:
    """Whether the image bears out the `stated` SDs. If it shows others, say so."""
    thick = np.array(voxels.mask.shape) >= 8
    ratios = (np.maximum(model.widths, NARROWEST) / np.maximum(stated, NARROWEST))[thick]
    if np.all((ratios >= _AGREEING[0]) & (ratios <= _AGREEING[1])):
        return True
    found = " × ".join(f"{w:.1f}" for w in FWHM_PER_SD * model.widths * voxels.grid.voxel_size)
    seen = f"The noise is {found} mm FWHM wide (right-left, front-back, head-foot)"
    if not model.trusted:
        seen = "The image holds too much detail to show noise of that kind"
    said = f"{seen}, which is not the width given. What the image shows was used."
    if model.trusted and ratios.min() >= _AGREEING[0]:
        warn(f"{said} Reconstruction and resampling widen a filter.")
    else:
        warn(said, ("noise_fwhm", "Check --noise-fwhm."))
    return False
