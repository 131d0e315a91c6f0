"""The working grid: the coarsest one that loses only a small share of the noise's variance.

If no grid shows the noise clearly, the one whose reading agrees best with the others is taken.
"""

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.coarsening import Coarsening
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, fullest_box, voxels_of
from neurotpst.noise.bandwidth import Bandwidth
from neurotpst.noise.measure import noise_of_image
from neurotpst.noise.outliers import despiked
from neurotpst.runtime.messages import progress

# A grid with k times fewer voxels may lose k − 1 times the first share along each axis, and no more
# than the second. So a scan that is only a little smooth keeps its voxels, on which it fits best.
_LOST_PER_SAVING = 0.001
_MOST_LOST = 0.006
# A grid that is itself large saves minutes and gigabytes, and may lose up to this share for them.
_LOST_IF_LARGE = 0.2
_LARGE = 3_000_000
# After a grid that leaves the noise in doubt, the next to be tried has this many times the voxels.
_FINER = 1.7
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
    levels: list[float] = []
    doubtful: list[tuple[float, Floats]] = []
    # The noise is at most all of the detail. Each reading on a grid then takes that bound's place.
    variance = bandwidth.detail
    most_saving = n_known / _FEWEST_VOXELS
    for strides in bandwidth.ladder():
        least_variance = bandwidth.lost(strides).max() / _allowed_loss(strides, voxels.count)
        if strides.prod() > most_saving or variance <= least_variance:
            continue
        trial = Coarsening(sample, strides)
        noise = noise_of_image(trial.coarse, trial.restricted(values))
        levels.append(rms(noise.sd))
        variance = levels[-1] ** 2
        if variance * np.exp(-2 * noise.uncertainty) > least_variance:
            if noise.trusted:
                return Coarsening(voxels, strides)
            doubtful.append((levels[-1], strides))
        if not noise.trusted:
            most_saving = strides.prod() / _FINER
    if not doubtful or (stored := noise_of_image(sample, values)).trusted:
        return None
    doubtful.append((rms(stored.sd), np.ones(3)))
    agreed = np.median([*levels, rms(stored.sd)])
    # Too high a level does more harm than too low a one, so it counts twice.
    _, strides = min(doubtful, key=lambda tried: abs(tried[0] - agreed) * (1 + (tried[0] > agreed)))
    return Coarsening(voxels, strides) if strides.max() > 1 else None


def _allowed_loss(strides: Floats, n_stored: int) -> float:
    """The share of the noise's variance that a grid may lose along each axis."""
    for_saving = min(_LOST_PER_SAVING * (strides.prod() - 1), _MOST_LOST)
    for_size = _LOST_IF_LARGE * min(n_stored / strides.prod() / _LARGE, 1) ** 2
    return float(max(for_saving, for_size))


def _sample(voxels: Voxels, values: Floats) -> tuple[Voxels, Floats]:
    """The box that holds the most data, without its labels and its wild voxels."""
    is_known = voxels.mask.copy()
    is_known[voxels.mask] = ~np.isnan(values)
    box = fullest_box(is_known, np.full(3, _SAMPLE_EDGE))
    in_box = np.zeros(is_known.shape, bool)
    in_box[box] = True
    inside = voxels.mask[box]
    sample = voxels_of(inside, None, Grid(inside.shape, voxels.grid.affine))
    return sample, despiked(sample, values[in_box[voxels.mask]])
