"""Which voxels of a frame count as data."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.messages import warn


class Observations(NamedTuple):
    """(n,) finite `values`, of which only the `observed` are fitted."""

    values: Floats
    observed: Bools

    @property
    def is_flat(self) -> bool:
        """Whether all that is fitted has one value."""
        return not np.ptp(self.values[self.observed])


def observations(meshed: MeshedMask, values: Floats) -> Observations:
    """Leave out NaN. A part of the mask that has no data at all takes the nearest data."""
    observed = ~np.isnan(values)
    if observed.all():
        return Observations(values, observed)
    if not observed.any():
        warn("A frame holds no finite value inside the mask. It was written as zeros.")
        return Observations(np.zeros_like(values), ~observed)
    values = np.where(observed, values, 0)
    orphans = (np.bincount(meshed.parts, observed) == 0)[meshed.parts]
    if orphans.any():
        warn(
            f"{orphans.sum():,} missing voxels are cut off from all data by the mask or the "
            "labels. They were filled from the nearest voxels that have a value."
        )
        unknown = meshed.volume(observed * 1.0) == 0
        nearest = ndimage.distance_transform_edt(
            unknown, meshed.grid.voxel_size, return_distances=False, return_indices=True
        )
        values[orphans] = values[meshed.numbers[tuple(nearest)][meshed.mask][orphans]]
    return Observations(values, observed | orphans)
