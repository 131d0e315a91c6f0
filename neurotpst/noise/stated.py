"""The noise model when the user states the level. That is binding, and with it so is a width."""

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.measure import beside_image, of_few_voxels
from neurotpst.noise.model import NoiseModel, gaussian_spectrum, normalised
from neurotpst.noise.separation import Separation, separate
from neurotpst.noise.spectrum import Spectrum
from neurotpst.runtime.messages import warn

# An image contradicts a level that is off by this factor, beyond so many SDs of its own reading.
_FLATLY = 1.5
_SDS = 2.0
# The log of a reading may be off by this much at every frequency alike, through the level's map.
_COMMON_ERROR = 0.15
# Single precision holds no noise that is this many times below an image's SD, or the reverse.
_FLOAT32_RANGE = 1e7


def stated_noise(
    voxels: Voxels,
    values: Floats,
    sd: Floats,
    fwhm: Floats | None,
    recorded_fwhm: Floats | None = None,
) -> NoiseModel:
    """Complete a stated level to a noise model, and warn if the image contradicts it.

    Parameters
    ----------
    voxels : the mask
    values, sd : (n,) the image, NaN where missing, and its noise's level
    fwhm : (3,) the noise's Gaussian filter in mm; None for the spectrum that the image shows
    recorded_fwhm : that which serves if it shows none

    Returns
    -------
    The noise, with the image's spectrum beside it.
    """
    whole = Curvature(voxels, values)
    curvature = whole.sample
    sizes = voxels.grid.voxel_size
    if fwhm is None and not curvature.shows_a_spectrum:
        fwhm = recorded_fwhm
    sd = np.clip(sd, whole.unit / _FLOAT32_RANGE, whole.unit * _FLOAT32_RANGE)
    widths = np.zeros(3) if fwhm is None else fwhm / FWHM_PER_SD / sizes
    shape = gaussian_spectrum(curvature.fourier, widths)
    if curvature.shows_a_spectrum:
        found = separate(curvature, sizes)
        variance = curvature.in_own_units(voxels.volume(sd / curvature.unit)) ** 2
        # No reading is so uncertain that the noise could be more than all of the image.
        is_too_much = variance > _FLATLY**2 * curvature.spectrum.variance
        check_level(np.sqrt(found.noise.variance / variance), found.uncertainty * (not is_too_much))
        if fwhm is None:
            shape = normalised(_at_variance(found, variance), curvature.n_independent)
    else:
        seen = of_few_voxels(voxels, whole, widths)
        check_level(rms(seen.sd) / rms(sd), seen.uncertainty)
    return beside_image(
        NoiseModel(voxels.mask, shape, sd, "given", is_stated=True), voxels, curvature
    )


def check_level(ratio: float, uncertainty: float) -> None:
    """Warn if an image that shows `ratio` times the stated noise flatly contradicts it."""
    bound = _FLATLY * np.exp(_SDS * min(uncertainty, 1))
    if not 1 / bound <= ratio <= bound:
        harm = "noise may be left in" if ratio > 1 else "detail may have been removed"
        warn(
            f"The image shows far {'more' if ratio > 1 else 'less'} noise than --noise-sd states. "
            f"The stated level was used, so {harm}. Check that it is an SD, in the image's units."
        )


def _at_variance(found: Separation, variance: float) -> Spectrum:
    """The noise that was `found`, moved to this `variance`, most where it was least certain."""
    logs = np.log(found.noise.power + 1e-30)
    doubts = np.hypot(found.cell_uncertainty, _COMMON_ERROR)
    low, high = np.array([-40, 40]) / doubts.max()
    for _ in range(30):
        moved = found.noise.with_power(np.exp(logs + (middle := (low + high) / 2) * doubts))
        low, high = (middle, high) if moved.variance < variance else (low, middle)
    return moved
