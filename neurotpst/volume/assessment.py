"""What can be known of a volume before it has a mesh: its noise, and about how much to smooth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from neurotpst.arrays import Floats, sampled
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.measure import noise_of_image, noise_of_replicate, with_image
from neurotpst.noise.model import NoiseModel
from neurotpst.noise.spikes import without_spikes
from neurotpst.runtime.messages import progress
from neurotpst.volume.adaptive.steering import steer
from neurotpst.volume.amount.spectral import spectral_choice

# In a smaller or thinner mask the spline is too unlike a filter, and solves are cheap.
_FEWEST_VOXELS, _MOST_SURFACE = 20_000, 0.6
# The measured level leans low already. It is lowered overall only if the network finds under this
# share of it, as where the detail of a quiet scan was taken for noise.
_SLIGHT = 0.75


@dataclass(frozen=True, eq=False)
class Assessment:
    """The (n,) values of the `voxels` without their spikes, `calm`, and their `noise`.

    That is as it was measured, until it `is_corrected` by the network.
    """

    voxels: Voxels
    calm: Floats
    noise: NoiseModel
    is_corrected: bool = False

    @cached_property
    def choice(self) -> PenaltyChoice | None:
        """The penalty that the spectra choose for a linear fit, if the image shows any."""
        noise = self.noise
        if not noise.image:
            return None
        choice = spectral_choice(noise.image, noise.spectrum, self.voxels)
        return replace(choice, scores=choice.scores * np.mean(noise.sd**2))

    @property
    def is_roomy(self) -> bool:
        """Whether the mask is so large and thick that a spline in it is like a filter."""
        return len(self.calm) >= _FEWEST_VOXELS and self.voxels.surface_share <= _MOST_SURFACE

    def corrected(self, ratios: Floats | None = None) -> Self:
        """With the level that the network finds: (n,) `ratios` times the measured one.

        A level that was measured on samples of pure noise stands as it is.
        """
        noise = self.noise
        if self.is_corrected or noise.detail is None:
            return self
        if ratios is None:
            ratios = steer(self.voxels, self.calm, noise, noise.strides, None).noise_ratios
        typical = float(np.median(sampled(ratios)))
        if _SLIGHT < typical < 1:
            ratios = ratios / typical
        return replace(self, noise=noise.corrected(ratios), is_corrected=True)


def assess(
    voxels: Voxels,
    values: Floats,
    replicate: Floats | None,
    noise_fwhm: Floats | None,
    noise: NoiseModel | None = None,
) -> Assessment:
    """The `noise` is measured, unless it is given."""
    progress("Measuring the noise")
    calm = without_spikes(voxels, values)
    if noise is not None:
        noise = noise if noise.image else with_image(noise, voxels, calm)
    elif replicate is not None:
        noise = noise_of_replicate(voxels, calm, without_spikes(voxels, replicate))
    else:
        noise = noise_of_image(voxels, calm, noise_fwhm)
    return Assessment(voxels, calm, noise)
