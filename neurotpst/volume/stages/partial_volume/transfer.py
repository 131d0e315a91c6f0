"""The geometric transfer matrix (Rousset, Ma and Evans, 1998), with a penalty between neighbours.

P holds the compartments' fractions, G is the blur and y the scan. The uptake m solves
(PᵀGP + L) m = Pᵀy, where the Laplacian L ties neighbours that are alike.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from neurotpst.arrays import Bools, Floats, rms
from neurotpst.volume.stages.partial_volume.tissues import Compartments

# Neighbours are tied by a share of their spill into each other: from this, up to 1 if alike.
_WEAKEST_TIE = 1e-3
# Neighbours are alike while their uptakes differ by under about this share.
_ALIKE = 0.7
# Ties trade noise for bias. They fade as the scan comes nearer to its model than this share.
_NOISY = 0.08


@dataclass(frozen=True, eq=False)
class Transfer:
    """P as the `compartments`, GP as the CSR `blurred`, and the system on (N,) `known` voxels."""

    compartments: Compartments
    blurred: Any
    known: Bools
    _system: Any

    @classmethod
    def of(cls, compartments: Compartments, fwhm: Floats, mean: Floats, sums: Floats) -> Self:
        """For a blur of (3,) `fwhm` mm. The frames' (N,) `mean` and (c, k) Pᵀy set the ties."""
        known = ~np.isnan(mean)
        fractions = compartments.fractions
        blurred = compartments.blurred(fwhm)
        spill = sparse.csr_array(fractions.T) @ blurred
        matrix = spill - fractions[~known].T @ blurred[~known]
        contact = sparse.coo_array((spill + spill.T) / 2, dtype=float)
        first, second = (compartments.label[ends] for ends in contact.coords)

        def tied(likeness: Floats | Bools) -> Any:
            ties = contact.copy()
            ties.data *= _WEAKEST_TIE + likeness
            # The ridge is for an island of compartments that has no data at all.
            ridge = 1e-9 * sparse.eye_array(len(sums))
            return splu(sparse.csc_array(matrix + laplacian(ties) + ridge))

        is_one_label = (first == second) & (first > 0)
        loose = tied(is_one_label)
        uptake = loose.solve(sums)
        near = known & compartments.is_near.ravel()
        model = (blurred @ loose.solve(fractions.T @ np.nan_to_num(mean)))[near]
        strength = min(rms(mean[near] - model) / (_NOISY * rms(model) or 1), 1) ** 2
        # White matter is far larger than the parcels beside it, and would pull them all one way
        # wherever its uptake comes near theirs.
        sizes = np.maximum(
            np.bincount(compartments.label, fractions.sum(axis=0)), compartments.block
        )
        in_size = np.minimum(sizes[first] / sizes[second], sizes[second] / sizes[first]) ** 2
        alike = np.maximum(is_one_label, in_size * _likeness(*(uptake[i] for i in contact.coords)))
        return cls(compartments, blurred, known, tied(strength * alike))

    def uptake(self, sums: Floats) -> Floats:
        """Return the compartments' (c,) or (c, k) uptake m, from their `sums` Pᵀy."""
        return np.asarray(self._system.solve(np.asarray(sums, float)))


def _likeness(first: Floats, second: Floats) -> Floats:
    """From 1 to 0, as the rows of two (p, k) arrays of uptake differ more for their size."""
    differences, sums = (np.linalg.norm(rows, axis=1) for rows in (first - second, first + second))
    shares = 2 * differences / np.maximum(sums, 1e-3 * differences + 1e-300)
    return np.asarray(np.exp(-np.square(shares / _ALIKE)))
