"""The 8 × 8 × 8 bins of frequency in which the network sees a spectrum and gives the noise's."""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.separable import along_axes
from neurotpst.noise.spectrum import Spectrum, interpolation

# Along each axis, in cycles a voxel. They are narrow where an oversampled scan has all its power.
EDGES = np.array([0, 2, 5, 8, 12, 18, 26, 36, 48]) / 96
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
SHAPE = (len(CENTRES),) * 3
# Each bin's (3,) frequencies and their length, and its share of all frequencies.
FREQUENCIES = np.stack(np.meshgrid(*[CENTRES] * 3, indexing="ij"), axis=-1)
RADII = np.linalg.norm(FREQUENCIES, axis=-1)
VOLUMES = np.einsum("i,j,k->ijk", *[2 * np.diff(EDGES)] * 3)
# The frequencies at which a spectrum is sampled before it is averaged.
_SAMPLES = (np.arange(48) + 0.5) / 96


def members(frequencies: Floats) -> Floats:
    """The (8, n) matrix that sums values at n `frequencies` of one axis into its bins."""
    numbers = np.digitize(np.abs(frequencies.ravel()), EDGES[1:-1])
    return np.asarray(numbers == np.arange(len(CENTRES))[:, None], np.float32)


def binned_logs(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """In each bin the log of the mean power, and the mean of the log. A peak parts the two."""
    power = spectrum.at([_SAMPLES] * 3)
    sums = members(_SAMPLES)
    means = [sums / sums.sum(axis=1, keepdims=True)] * 3
    return np.log(along_axes(power, means)), along_axes(np.log(power), means)


def interpolated(values: Floats, spectrum: Spectrum) -> Floats:
    """The bins' `values` in the cells of a `spectrum`."""
    matrices = [interpolation(centres, CENTRES) for centres in spectrum.centres]
    return along_axes(values, matrices).astype(float)
