"""Means over the regions of an atlas."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Atlas:
    """The (r,) `labels` that occur in the mask, their voxel `counts`, and (r, n) `averaging`."""

    labels: Ints
    counts: Ints
    averaging: Any

    @classmethod
    def of(cls, voxel_labels: Ints) -> Self:
        """From the (n,) label of each voxel of the mask. 0 is no region."""
        voxels = np.flatnonzero(voxel_labels)
        labels, rows, counts = np.unique(
            voxel_labels[voxels], return_inverse=True, return_counts=True
        )
        shape = len(labels), len(voxel_labels)
        return cls(labels, counts, sparse.csr_array((1 / counts[rows], (rows, voxels)), shape))

    def means(self, values: Floats) -> Floats:
        """The (r,) or (r, k) means of (n,) or (n, k) `values`."""
        return np.asarray(self.averaging @ values)

    def means_of_known(self, values: Floats) -> Floats:
        """The same without NaN voxels. A region that has no others is NaN."""
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.means(np.where(known, values, 0)) / self.means(known * 1.0)

    def widened(self, regional_se: Floats, before: Floats, after: Floats) -> Floats:
        """The (r,) SE, once something as local as the fit has widened the voxels' (n,) SE.

        A region of one voxel widens as that voxel does, and in a large one the cause averages out.
        """
        old, new = (self.means(np.square(se, dtype=float)) for se in (before, after))
        known = np.where(old > 0, old, np.inf)
        unaveraged = np.minimum(np.square(regional_se, dtype=float) / known, 1)
        return np.asarray(regional_se * np.sqrt(1 + unaveraged * (new - old) / known))
