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

# In a smaller or thinner mask the spline is too unlike a filter, and solves are cheap.
_FEWEST_VOXELS, _MOST_SURFACE = 20_000, 0.6


class Evidence(NamedTuple):
    """What tells a frame's noise besides the frame: an (n,) `replicate`, or its (n,) stated `sd`.

    A component of a series comes with its whole `model`.
    """

    replicate: Floats | None = None
    sd: Floats | None = None
    model: NoiseModel | None = None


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
        return self.noise if self.strength == 1 else self.noise.amplified(self.strength)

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
    def supports_spectral_choice(self) -> bool:
        """Whether the mask is so large and thick that a spline in it is like a filter."""
        return len(self.despiked) >= _FEWEST_VOXELS and self.voxels.surface_share <= _MOST_SURFACE


def assess(
    voxels: Voxels, values: Floats, evidence: Evidence, noise_fwhm: Floats | None, strength: float
) -> Assessment:
    """Find the noise in (n,) `values`, NaN where missing, from them and any other `evidence`."""
    progress("Measuring the noise")
    tame, (replicate, sd, noise) = despiked(voxels, values), evidence
    noisy = unclipped(tame)
    if noise is not None:
        noise = noise if noise.image else with_image(noise, voxels, noisy)
    elif replicate is not None:
        noise = noise_of_replicate(voxels, noisy, unclipped(despiked(voxels, replicate)))
    elif sd is not None:
        noise = stated_noise(voxels, noisy, sd, noise_fwhm)
    else:
        noise = noise_of_image(voxels, noisy, noise_fwhm)
    return Assessment(voxels, tame, replace(noise, step=step_of(tame)), strength)
