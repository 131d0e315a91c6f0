"""Means over the regions of an atlas."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Atlas:
    """The (r,) `labels` that occur in the mask, their voxel `counts`, and (r, n) `averaging`.

    `reference` holds each region's share of an SUVR's reference, and zeros if there is none.
    """

    labels: Ints
    counts: Ints
    averaging: Any
    reference: Floats
    names: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, voxel_labels: Ints) -> Self:
        """From the (n,) label of each voxel of the mask. 0 is no region."""
        voxels = np.flatnonzero(voxel_labels)
        labels, rows, counts = np.unique(
            voxel_labels[voxels], return_inverse=True, return_counts=True
        )
        shape = len(labels), len(voxel_labels)
        averaging = sparse.csr_array((1 / counts[rows], (rows, voxels)), shape)
        return cls(labels, counts, averaging, np.zeros(len(labels)))

    def means(self, values: Floats) -> Floats:
        """The (r,) or (r, k) means of (n,) or (n, k) `values`."""
        return np.asarray(self.averaging @ values)

    def means_of(self, known: Bools, values: Floats) -> Floats:
        """The same over the `known` voxels. A region that has none is NaN."""
        with np.errstate(invalid="ignore"):
            return self.means(np.where(known, values, 0)) / self.means(known * 1.0)
