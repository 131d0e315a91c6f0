"""What can be known of a volume before it has a mesh: its noise, and about how much to smooth."""

from dataclasses import dataclass, replace

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.measure import noise_of_image, noise_of_replicate, with_image
from neurotpst.noise.model import NoiseModel
from neurotpst.noise.spikes import without_spikes
from neurotpst.runtime.messages import progress
from neurotpst.volume.amount.spectral import spectral_choice

# In a smaller or thinner mask the spline is too unlike a filter, and solves are cheap.
_FEWEST_VOXELS, _MOST_SURFACE = 20_000, 0.6


@dataclass(frozen=True, eq=False)
class Assessment:
    """The (n,) values without their spikes, `calm`; their `noise`; and the spectra's `choice`."""

    calm: Floats
    noise: NoiseModel
    choice: PenaltyChoice | None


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
    if not noise.image or len(values) < _FEWEST_VOXELS or voxels.surface_share > _MOST_SURFACE:
        return Assessment(calm, noise, None)
    choice = spectral_choice(noise.image, noise.spectrum, voxels)
    return Assessment(calm, noise, replace(choice, scores=choice.scores * np.mean(noise.sd**2)))
