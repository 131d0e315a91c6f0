"""Means over the regions of an atlas, and over unions of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Atlas:
    """r regions, each the union of some of m parts that do not overlap.

    Attributes
    ----------
    shares : CSR (m, n) the share of each of the mask's voxels that lies in each part
    members : CSR (r, m) 1 where a part belongs to a region. The first m regions are the parts.
    reference : (r,) each part's share of an SUVR's reference; zeros for the others, or for none
    """

    shares: Any
    members: Any
    reference: Floats

    @classmethod
    def of(cls, voxel_labels: Ints) -> Self:
        """From the (n,) label of each voxel of the mask, in rising order. 0 is no region."""
        voxels = np.flatnonzero(voxel_labels)
        labels, rows = np.unique(voxel_labels[voxels], return_inverse=True)
        shape = len(labels), len(voxel_labels)
        shares = sparse.csr_array((np.ones(len(rows)), (rows, voxels)), shape)
        return cls(shares, sparse.eye_array(len(labels), format="csr"), np.zeros(len(labels)))

    @cached_property
    def counts(self) -> Floats:
        """The (r,) sizes, in voxels."""
        return np.asarray(self.members @ self.shares.sum(axis=1))

    @cached_property
    def weights(self) -> Any:
        """CSR (r, m): each part's share of each region."""
        sizes = sparse.diags_array(self.shares.sum(axis=1))
        return sparse.csr_array(sparse.diags_array(1 / self.counts) @ self.members @ sizes)

    @cached_property
    def averaging(self) -> Any:
        """The CSR (r, n) matrix of the means."""
        return sparse.csr_array(sparse.diags_array(1 / self.counts) @ self.members @ self.shares)

    @cached_property
    def is_reference(self) -> Bools:
        """(r,) whether a region is the SUVR's reference itself."""
        of_parts = self.reference[: self.weights.shape[1]]
        has_all = np.isclose(self.members @ of_parts, 1, rtol=1e-9)
        return np.asarray(has_all & (self.members @ (of_parts == 0) == 0))

    def pooled(self, groups: Ints) -> Self:
        """Return the same regions on larger voxels, given the (n,) one that holds each voxel."""
        count = len(groups)
        size = (groups.max() + 1) / count
        pooling = sparse.csr_array((np.full(count, size), groups, np.arange(count + 1)))
        return replace(self, shares=sparse.csr_array(self.shares @ pooling))

    def means(self, values: Floats) -> Floats:
        """The (r,) or (r, k) means of (n,) or (n, k) `values`."""
        return np.asarray(self.averaging @ values)

    def means_of(self, known: Bools, values: Floats) -> tuple[Floats, Floats]:
        """The same over the `known` voxels, and the reference's. A region that has none is NaN."""
        sums = self.means(np.where(known, values, 0))
        shares = self.means(known * 1.0)
        with np.errstate(invalid="ignore"):
            return sums / shares, self.reference @ sums / (self.reference @ shares)
