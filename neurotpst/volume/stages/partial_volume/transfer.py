"""The geometric transfer matrix (Rousset, Ma and Evans, 1998), with a penalty between neighbours.

P holds the compartments' fractions, G is the blur and y the scan. The uptake m solves
(PᵀGP + L) m = Pᵀy, where the Laplacian L ties neighbours that are alike.
"""

from collections.abc import Callable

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


class Transfer:
    """The `compartments` P under a blur of (3,) `fwhm` mm, seen at the (N,) `known` voxels.

    `blurred` is GP, as a CSR array. `loose` solves with no ties between labels, which is noisier
    but has no bias.
    """

    def __init__(self, compartments: Compartments, fwhm: Floats, known: Bools) -> None:
        self.compartments = compartments
        self.known = known
        self.blurred = compartments.blurred(fwhm)
        fractions = compartments.fractions
        spill = sparse.csr_array(fractions.T) @ self.blurred
        self._matrix = spill - fractions[~known].T @ self.blurred[~known]
        self._contact = sparse.coo_array((spill + spill.T) / 2, dtype=float)
        first, second = (compartments.label[ends] for ends in self._contact.coords)
        self._is_one_label = (first == second) & (first > 0)
        # White matter is far larger than the parcels beside it, and would pull them all one way
        # wherever its uptake comes near theirs.
        sizes = np.bincount(compartments.label, fractions.sum(axis=0))
        sizes = np.maximum(sizes, compartments.block)
        self._in_size = np.minimum(sizes[first] / sizes[second], sizes[second] / sizes[first]) ** 2
        self.loose = self._tied(self._is_one_label)

    def solver(self, mean: Floats, sums: Floats) -> Callable[[Floats], Floats]:
        """Tie the neighbours that the frames show to be alike.

        Parameters
        ----------
        mean : (N,) that of the frames, NaN where it is not known
        sums : (c, frames) Pᵀy

        Returns
        -------
        What gives the compartments' (c,) or (c, k) uptake m, from any such sums.
        """
        uptake = self.loose(sums)
        near = self.known & self.compartments.is_near.ravel()
        typical = self.loose(self.compartments.fractions.T @ np.nan_to_num(mean))
        model = (self.blurred @ typical)[near]
        strength = min(rms(mean[near] - model) / (_NOISY * rms(model) or 1), 1) ** 2
        likeness = _likeness(*(uptake[ends] for ends in self._contact.coords))
        return self._tied(strength * np.maximum(self._is_one_label, self._in_size * likeness))

    def _tied(self, likeness: Floats | Bools) -> Callable[[Floats], Floats]:
        ties = self._contact.copy()
        ties.data *= _WEAKEST_TIE + likeness
        # The ridge is for an island of compartments that has no data at all.
        ridge = 1e-9 * sparse.eye_array(ties.shape[0])
        factors = splu(sparse.csc_array(self._matrix + laplacian(ties) + ridge))
        return lambda sums: np.asarray(factors.solve(np.asarray(sums, float)))


def _likeness(first: Floats, second: Floats) -> Floats:
    """From 1 to 0, as the rows of two (p, k) arrays of uptake differ more for their size."""
    differences, sums = (np.linalg.norm(rows, axis=1) for rows in (first - second, first + second))
    shares = 2 * differences / np.maximum(sums, 1e-3 * differences + 1e-300)
    return np.asarray(np.exp(-np.square(shares / _ALIKE)))
