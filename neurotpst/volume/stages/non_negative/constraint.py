"""The fit under the constraint that no Bernstein coefficient is negative.

The objective is a quadratic around the free fit, so the constrained fit is the nearest allowed
spline in that quadratic's norm. It is sought in a patch around each negative place, and each patch
keeps its sum: what is added below zero is taken from close by, and the rest stays as it was.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.meshers.split import connected_tetrahedra
from neurotpst.runtime.messages import warn
from neurotpst.solve.bounded import Sums, nearest_non_negative
from neurotpst.solve.iterative.space import SoftSpace
from neurotpst.spline.evaluate import evaluate, moments
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.soft_penalty import symmetric
from neurotpst.volume.amount.width import nominal_fwhm

# How far a patch reaches beyond the negative coefficients, in equivalent FWHMs.
_REACH = 2.0
_FEWEST_RINGS = 2
_MOST_RINGS = 12
# The SD, in voxels, of the neighbourhood that pays for what a remainder left below zero.
_PAYING = 2.0


@dataclass(frozen=True, eq=False)
class Constraint:
    """For the soft spline that was fitted with these (n,) `weights`, `tensors` and `penalty`."""

    meshed: MeshedMask
    degree: int
    weights: Floats
    tensors: Floats | None
    penalty: float

    def applied(
        self, coefficients: Floats, fitted: Floats, remainder: Floats | None
    ) -> tuple[Floats, Floats, Floats | None]:
        """The arguments, constrained. `fitted` is the spline's values plus the `remainder`."""
        if remainder is not None and not remainder.any():
            return *self.applied(coefficients, fitted, None)[:2], remainder
        # Negative coefficients alone are no cause: most fits have some, where the mesh juts out.
        if fitted.min() >= 0:
            return coefficients, fitted, remainder
        regions = self.meshed.regions[self.meshed.mask] - 1
        sums = Sums.like(fitted, regions, np.ones(len(regions)))
        if (sums.totals < 0).any():
            where = "the mask" if len(sums.totals) == 1 else "a labelled region"
            warn(
                f"The mean of {where} is negative, which --non-negative cannot keep. It was "
                "written as zeros. Leave the option out if negative values are meaningful."
            )
        floor = np.zeros(len(coefficients))
        if remainder is not None:
            # The spline may stay negative where the remainder makes up for it.
            floor = np.minimum(coefficients, floor)
            floor[self._numbering[self.meshed.located.tetrahedra[fitted < 0]]] = 0
        coefficients = (floor + self._constrained(coefficients - floor)).astype(np.float32)
        spline = evaluate(self.meshed.located, self._numbering, self.degree, coefficients[:, None])[
            :, 0
        ]
        if remainder is None:
            # A voxel on a face can have a barycentric coordinate just under 0.
            return coefficients, np.maximum(spline, 0).astype(np.float32), None
        lacking = self.meshed.blurred(np.maximum(-spline - remainder, 0), _PAYING).astype(float)
        rates = np.maximum(lacking / (lacking.max() or 1), 1e-9)
        fitted = sums.projected(spline + remainder, rates).astype(np.float32)
        return coefficients, fitted, (fitted - spline).astype(np.float32)

    def _constrained(self, coefficients: Floats) -> Floats:
        if coefficients.min() >= 0:
            return coefficients
        ones = np.ones((len(self.weights), 1))
        masses = np.maximum(
            moments(self.meshed.located, self._numbering, self.degree, ones)[:, 0], 0
        )
        near = self._grown(self._holding(coefficients < 0), self._rings)
        free, matrix = self._problem(near)
        groups = connected_components(matrix, directed=False)[1]
        is_poor = np.bincount(groups, (masses * coefficients)[free]) < 0
        if is_poor.any():
            # A patch that is negative on the whole draws on all of its region.
            regions = self._regions
            shared = np.isin(regions, regions[free[is_poor[groups]]])
            free, matrix = self._problem(near | shared[self._numbering[:, 0]])
            patches = connected_components(matrix, directed=False)[1]
            keys = np.where(shared[free], -1 - regions[free], patches)
            groups = np.unique(keys, return_inverse=True)[1]
        sums = Sums.like(coefficients[free], groups, masses[free])
        result = coefficients.copy()
        result[free] = nearest_non_negative(matrix, coefficients[free], sums)
        return result

    def _problem(self, near: Bools) -> tuple[Ints, Any]:
        """The coefficients of the `near` tetrahedra, and the objective's matrix among them."""
        # They reach into the next ring, whose faces are penalised against the ring after.
        keep = self._grown(near, 2)
        mesh, located, voxels = self.meshed.restricted(keep)
        space = SoftSpace(mesh, self.degree, located)
        tensors = None if self.tensors is None else self.tensors[keep]
        entries = space.gram(self.weights[voxels], np.float64)
        entries += self.penalty * space.assembler.values(space.penalty.blocks(tensors, np.float64))
        rows = np.empty(self._numbering.max() + 1, np.int32)
        rows[self._numbering[keep]] = space.order.rank[number_coefficients(mesh, self.degree)]
        free = np.flatnonzero(np.bincount(self._numbering[near].ravel()))
        free = free[np.argsort(rows[free])]
        return free, symmetric(space.assembler.matrix(entries))[rows[free]][:, rows[free]]

    def _holding(self, marked: Bools) -> Bools:
        """The tetrahedra that have a `marked` coefficient."""
        return np.asarray(marked[self._numbering].any(axis=1))

    def _grown(self, chosen: Bools, rings: int) -> Bools:
        mesh = self.meshed.mesh
        touched = np.zeros(len(mesh.vertices), bool)
        for _ in range(rings):
            touched[mesh.tetrahedra[chosen]] = True
            chosen = np.asarray(touched[mesh.tetrahedra].any(axis=1))
        return chosen

    @property
    def _rings(self) -> int:
        reach = _REACH * nominal_fwhm(self.penalty, self.meshed.voxel_edge)
        return int(np.clip(np.ceil(reach / self.meshed.cell_edge), _FEWEST_RINGS, _MOST_RINGS))

    @property
    def _regions(self) -> Ints:
        """The region of each coefficient. No connected part of the mesh holds two."""
        meshed = self.meshed
        parts = connected_tetrahedra(self.meshed.mesh)
        of_part = np.zeros(parts.max() + 1, int)
        regions = np.zeros(self._numbering.max() + 1, int)
        of_part[parts[meshed.located.tetrahedra]] = meshed.regions[meshed.mask]
        regions[self._numbering] = of_part[parts, None]
        return regions

    @cached_property
    def _numbering(self) -> Ints:
        return number_coefficients(self.meshed.mesh, self.degree)
