"""Single voxels far from all their neighbours, such as a detector's fault leaves."""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.runtime.messages import warn

# A spike departs from its neighbours this many times more than a typical voxel, and than they do.
_OVER_TYPICAL, _OVER_NEIGHBOURS = 30, 8
# More of them than this share are the image itself, as in a scan of very few counts.
_LARGEST_SHARE = 1e-3


def without_spikes(voxels: Voxels, values: Floats) -> Floats:
    """The (n,) `values`, NaN where missing, with each spike at its neighbours' mean.

    One spike can outweigh all the noise, and would then have the whole image flattened.
    """
    known = ~np.isnan(values)
    if not known.any():
        return values

    def neighbours(vector: Floats) -> Floats:
        volume = np.zeros(voxels.grid.shape)
        volume[voxels.mask] = own = np.where(known, vector, 0)
        return np.asarray(
            27 * ndimage.uniform_filter(volume, 3, mode="constant")[voxels.mask] - own
        )

    counts = np.rint(neighbours(np.ones(len(values))))
    counts[counts == 0] = np.nan
    means = neighbours(values) / counts
    departures = np.nan_to_num(np.abs(values - means))
    is_spike = departures > _OVER_TYPICAL * np.median(departures[known]) + 1e-9 * np.abs(means)
    if is_spike.any():
        is_spike &= departures > _OVER_NEIGHBOURS * neighbours(departures) / counts
    if not 0 < is_spike.sum() <= max(1, _LARGEST_SHARE * len(values)):
        return values
    warn(
        "Some single voxels lie far from all their neighbours. They were fitted, but ignored in "
        "judging the noise and the amount. If they are faults, mark them with --missing."
    )
    return np.where(is_spike, means, values)
