"""The working grid: the coarsest one that loses only a small share of the noise's variance."""

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.coarsening import Coarsening
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, fullest_box, voxels_of
from neurotpst.noise.bandwidth import Bandwidth
from neurotpst.noise.measure import noise_of_image
from neurotpst.noise.outliers import despiked
from neurotpst.runtime.messages import progress

# That share, along each axis. At twice as much, the error of reconstructed PET grows by 1%.
_SHARE_LOST = 0.01
# The choice reads a box of this edge, in stored voxels.
_SAMPLE_EDGE = 112
# Fewer working voxels than this would show their noise poorly, and save no time.
_FEWEST_VOXELS = 12_000


def working_grid(voxels: Voxels, values: Floats) -> Coarsening | None:
    """Return that of the (n,) `values`, which are NaN where missing, or None for their own."""
    progress("Choosing the working grid")
    sample, values = _sample(voxels, values)
    n_known = np.count_nonzero(~np.isnan(values))
    if n_known <= _FEWEST_VOXELS:
        return None
    bandwidth = Bandwidth.of(sample, values)
    # The noise is at most all of the detail. Each reading on a grid then lowers that bound.
    variance = bandwidth.detail
    read_on: Floats = np.ones(3)
    while variance and (strides := bandwidth.strides(_SHARE_LOST * variance)).max() > 1:
        if np.array_equal(strides, read_on):
            return Coarsening(voxels, strides)
        if n_known / strides.prod() < _FEWEST_VOXELS:
            variance = bandwidth.lost(strides).max() / _SHARE_LOST / 1.01
            continue
        trial = Coarsening(sample, strides)
        noise = noise_of_image(trial.coarse, trial.restricted(values))
        variance = min(variance, (rms(noise.sd) / np.exp(noise.uncertainty)) ** 2)
        read_on = strides
    return None


def _sample(voxels: Voxels, values: Floats) -> tuple[Voxels, Floats]:
    """The box that holds the most data, without its labels and its wild voxels."""
    is_known = voxels.volume(~np.isnan(values)) > 0
    box = fullest_box(is_known, np.full(3, _SAMPLE_EDGE))
    inside = voxels.mask[box]
    sample = voxels_of(inside, None, Grid(inside.shape, voxels.grid.affine))
    return sample, despiked(sample, values[voxels.numbers[box][inside]])
