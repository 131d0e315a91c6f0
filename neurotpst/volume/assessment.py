"""What can be known of a volume before it has a mesh: its noise, and about how much to smooth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.measure import noise_of_image, noise_of_replicate, with_image
from neurotpst.noise.model import NoiseModel
from neurotpst.noise.outliers import despiked, step_of, unclipped
from neurotpst.noise.stated import stated_noise
from neurotpst.runtime.messages import progress
from neurotpst.volume.amount.spectral import spectral_choice
from neurotpst.volume.frames import Evidence

# In a smaller or thinner mask the spline is too unlike a filter, and solves are cheap.
_FEWEST_VOXELS = 20_000
_MOST_SURFACE = 0.6


class NoiseWidths(NamedTuple):
    """(3,) FWHMs in mm of the noise's filter: as the user `stated`, and as a sidecar `recorded`.

    The second serves only where an image shows no spectrum. There it cuts the error by up to a
    third. Elsewhere it gains nothing, and loses up to a tenth on a resampled scan.
    """

    stated: Floats | None = None
    recorded: Floats | None = None


@dataclass(frozen=True, eq=False)
class Assessment:
    """The (n,) values of the `voxels`, `despiked` of their wild ones, and their `noise`.

    They are to be smoothed as if that were `strength` times as large.
    """

    voxels: Voxels
    despiked: Floats
    noise: NoiseModel
    strength: float = 1.0

    @cached_property
    def assumed_noise(self) -> NoiseModel:
        """The noise that sets the amount of smoothing."""
        return self.noise.amplified(self.strength)

    @property
    def is_overruled(self) -> bool:
        """Whether the user set the assumed noise's level, which cross-validation would ignore."""
        return self.strength != 1 or self.noise.is_stated

    @cached_property
    def choice(self) -> PenaltyChoice | None:
        """The penalty that the spectra choose for a linear fit, if the image shows any."""
        noise = self.assumed_noise
        if not noise.image:
            return None
        choice = spectral_choice(noise.image, noise.spectrum, self.voxels)
        return replace(choice, scores=choice.scores * np.mean(noise.sd**2))

    @property
    def reliable_choice(self) -> PenaltyChoice | None:
        """The same, if the mask is so large and thick that a spline in it is like a filter."""
        is_large = self.voxels.count >= _FEWEST_VOXELS
        return self.choice if is_large and self.voxels.surface_share <= _MOST_SURFACE else None


def assess(
    voxels: Voxels, values: Floats, evidence: Evidence, widths: NoiseWidths, strength: float
) -> Assessment:
    """Measure an image's noise. Every fit's noise comes from here.

    Parameters
    ----------
    voxels : the mask
    values : (n,), NaN where missing
    evidence, widths : what else is known of the noise
    strength : how many times as large the noise is to be taken for, in setting the amount

    Returns
    -------
    The noise, beside the image without its wild voxels.
    """
    progress("Measuring the noise")
    without_wild = despiked(voxels, values)
    noisy = unclipped(without_wild)
    if noise := evidence.model:
        noise = noise if noise.image else with_image(noise, voxels, noisy)
    elif evidence.replicate is not None:
        replicate = unclipped(despiked(voxels, evidence.replicate))
        noise = noise_of_replicate(voxels, noisy, replicate)
    elif evidence.sd is not None:
        noise = stated_noise(voxels, noisy, evidence.sd, *widths)
    else:
        noise = noise_of_image(voxels, noisy, *widths)
    return Assessment(voxels, without_wild, replace(noise, step=step_of(without_wild)), strength)
