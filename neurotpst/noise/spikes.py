"""Single voxels far from all their neighbours, such as a detector's fault leaves."""

import numpy as np

from neurotpst.arrays import Floats, sampled
from neurotpst.mesh.filters import along_axes
from neurotpst.mesh.voxels import Voxels
from neurotpst.runtime.messages import warn

# A spike departs from its neighbours this many times more than a typical voxel, and than they do.
_OVER_TYPICAL, _OVER_NEIGHBOURS = 30, 8
# More of them than this share are the image itself, as in a scan of very few counts.
_LARGEST_SHARE = 1e-3
_OVER_THE_REST = 3


def without_spikes(voxels: Voxels, values: Floats) -> Floats:
    """The (n,) `values`, NaN where missing, with each spike at its neighbours' mean.

    One spike can outweigh all the noise, and would then have the whole image flattened.
    """
    known = ~np.isnan(values)
    if not known.any() or not (size := np.ptp(values[known])):
        return values
    boxes = [np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1) for n in voxels.grid.shape]

    def neighbours(vector: Floats) -> Floats:
        own = np.where(known, vector, 0)
        return np.asarray(along_axes(voxels.volume(own), boxes)[voxels.mask] - own)

    centre = np.median(sampled(values[known]))
    scaled = (values - centre) / size
    counts = np.rint(neighbours(np.ones(len(values))))
    counts[counts == 0] = np.nan
    means = neighbours(scaled) / counts
    departures = np.nan_to_num(np.abs(scaled - means))
    is_spike = departures > _OVER_TYPICAL * np.median(departures[known]) + 1e-5
    if is_spike.any():
        is_spike &= departures > _OVER_NEIGHBOURS * neighbours(departures) / counts
    if not 0 < is_spike.sum() <= max(1, _LARGEST_SHARE * len(values)):
        return values
    # Few counts give spikes too, but none that dwarfs the whole image.
    if departures.max() > _OVER_THE_REST * np.ptp(scaled[known & ~is_spike]):
        warn(
            "Some single voxels lie far from all their neighbours. They were fitted, but ignored "
            "in judging the noise and the amount. If they are faults, mark them with --missing."
        )
    return np.where(is_spike, centre + size * means, values)
