"""The allowance that errors make for a noise level that is uncertain.

Half of it goes into the noise that is drawn, and so into the SE, and half into intervals. A level
that is trusted is taken nearly as it was read, and one in doubt as an SD of its log higher.
"""

from dataclasses import replace

import numpy as np

from neurotpst.noise.model import MOST_UNCERTAINTY_TRUSTED, NoiseModel

# The lowest frequencies are those that a Gaussian of this SD passes, in voxels.
_BROAD = 1.5


def erring_high(noise: NoiseModel) -> NoiseModel:
    """Return the `noise` that is to be drawn, with its half of the allowance.

    Unless it is white, its lowest frequencies grow as their own uncertainty asks.
    """
    allowance = _allowance(noise.uncertainty)
    further = 1 if noise.is_white else max(_allowance(noise.broad_uncertainty) / allowance, 1)
    squares = np.square(noise.spectrum.frequencies(np.ones(3))).sum(axis=0)
    is_broad = np.exp(-2 * (np.pi * _BROAD) ** 2 * squares)
    raised = noise.spectrum.with_power(noise.spectrum.power * further**is_broad)
    sd = noise.sd * np.sqrt(allowance * raised.variance)
    return replace(noise, spectrum=raised.with_power(raised.power / raised.variance), sd=sd)


def widening_of_intervals(noise: NoiseModel) -> float:
    """Return the other half, as a factor on an interval."""
    return float(np.sqrt(_allowance(noise.uncertainty)))


def _allowance(uncertainty: float) -> float:
    """The factor by which a 95% interval grows, if the level's log has this SD."""
    doubt = min(uncertainty, 1)
    return float(np.exp(2 * doubt**2 / min(np.hypot(doubt, MOST_UNCERTAINTY_TRUSTED), 1)))
