"""The noise of a mean of frames, from a difference of those frames."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, rms
from neurotpst.mesh.filters import local_mean
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.measure import noise_of_samples, with_image
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import warn

# This share of the voxels must be in all frames.
_LEAST_SHARE_KNOWN = 0.5
# A difference is within these factors of the noise that the mean shows, if that is trusted. Copies
# of one frame give less, and whatever changed between frames gives more.
_COPIES = 0.05
_CHANGED = 1.25
# The head moved if a shift explains this share of the difference, beyond what so many voxels can.
_MOVED = 0.03
_BY_CHANCE = 300


def noise_of_frames(
    voxels: Voxels, values: Floats, difference: Floats, alone: NoiseModel
) -> NoiseModel:
    """Measure the noise of a mean of frames, and warn if the head moved between them.

    Parameters
    ----------
    voxels : the mask
    values, difference : (n,) the mean, and a difference that is as noisy; NaN where missing
    alone : the noise that the mean shows by itself, which serves if the difference cannot

    Returns
    -------
    The noise of the `values`, with their spectrum beside it.
    """
    is_known = ~np.isnan(values + difference)
    if is_known.sum() <= _LEAST_SHARE_KNOWN * len(values) or not np.ptp(values[is_known]):
        return alone
    of_uptake, of_shift = _changes(voxels, values, is_known)
    unmoved = _unexplained(difference[is_known], of_uptake)
    sample = np.full(len(values), np.nan)
    sample[is_known] = _unexplained(unmoved, np.hstack([of_uptake, of_shift]))
    size = rms(sample[is_known])
    if size < _COPIES * rms(alone.sd):
        return alone
    if size**2 < (1 - _MOVED - _BY_CHANCE / len(unmoved)) * rms(unmoved) ** 2:
        warn(
            "The head moved between the frames of --window, which blurs their mean. Correct for "
            "motion first."
        )
    model = noise_of_samples(voxels, sample[:, None], values)
    if alone.trusted and rms(model.sd) > _CHANGED * np.exp(2 * alone.uncertainty) * rms(alone.sd):
        return alone
    return with_image(replace(model, source="frames"), voxels, values)


def _changes(voxels: Voxels, values: Floats, is_known: Bools) -> tuple[Floats, Floats]:
    """Return columns over the known voxels that span what changes with time, and with a shift.

    Each tissue takes up and loses the tracer at a rate of its own.
    """
    scaled = np.where(is_known, values - values[is_known].mean(), 0) / values[is_known].std()
    known = voxels.volume(is_known) > 0
    smooth = local_mean(voxels.volume(scaled), known, 1.0)
    of_uptake = np.column_stack([scaled[is_known], np.vander(np.tanh(smooth[known] / 2), 4)])
    slopes = (ndimage.correlate1d(smooth, [-1, 0, 1], axis)[known] for axis in range(3))
    return of_uptake, np.column_stack(list(slopes))


def _unexplained(values: Floats, columns: Floats) -> Floats:
    amounts = np.linalg.lstsq(columns.T @ columns, columns.T @ values, rcond=1e-10)[0]
    return np.asarray(values - columns @ amounts)
