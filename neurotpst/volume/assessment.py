"""What can be known of a volume before it has a mesh: its noise, and about how much to smooth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.frames import noise_of_frames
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
# The spectra's penalty, over that which trial solves find in simulated PET and in MRI.
_OVER_SOLVES = 1.13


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
        """The penalty of a linear fit to the image's typical parts, if they show a spectrum."""
        noise = self.assumed_noise
        if not noise.image:
            return None
        choice = spectral_choice(noise.image, noise.spectrum, self.voxels)
        return replace(choice, scores=choice.scores * np.mean(noise.sd**2))

    @property
    def is_like_a_filter(self) -> bool:
        """Whether the image shows a spectrum, in a mask so large and thick that it tells."""
        is_large = self.voxels.count >= _FEWEST_VOXELS
        return bool(self.noise.image) and is_large and self.voxels.surface_share <= _MOST_SURFACE

    @cached_property
    def linear_choice(self) -> PenaltyChoice | None:
        """The penalty for all of the image, edges too, if a spline in it `is_like_a_filter`."""
        if not self.is_like_a_filter:
            return None
        curvature = Curvature(self.voxels, self.despiked)
        noise = self.assumed_noise
        image = curvature.whole_spectrum
        image = image.with_power(image.power * curvature.unit**2)
        variance = np.mean(np.square(noise.sd[curvature.valid[self.voxels.mask]]))
        of_noise = image.with_power(variance * noise.spectrum.at(list(image.centres)).astype(float))
        choice = spectral_choice(image, of_noise, self.voxels)
        return replace(choice, penalty=choice.penalty / _OVER_SOLVES)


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
        if evidence.difference is not None:
            noise = noise_of_frames(voxels, noisy, despiked(voxels, evidence.difference), noise)
    return Assessment(voxels, without_wild, replace(noise, step=step_of(without_wild)), strength)
