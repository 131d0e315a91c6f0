"""The least-squares problem of the quadratic spline whose domain points are the voxels.

Its unknowns are its values there. `spline.interpolation` turns them into Bernstein coefficients.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.compiled import current_threads, kernel, side_by_side
from neurotpst.solve.differences.conjugate import StencilEquations
from neurotpst.solve.differences.stencil import Stencil
from neurotpst.solve.protocol import TOLERANCE

# It gives the fit to (n,) values, to a tolerance, from a start if there is one.
Solver = Callable[[Floats, float, Floats | None], Floats]

# A missing voxel's first guess is the mean of the data within this SD, in voxels.
_FILLING = 1.5


class DifferenceSystem:
    """Minimises Σ (y − s)² over the `observed` voxels + λ · a voxel's volume · Σ tr(HWHW).

    Its tensors are (n, 6), one for each voxel, and H is per voxel step.
    """

    _columns_at_once = True

    def __init__(self, meshed: MeshedMask, observed: Bools) -> None:
        self.meshed = meshed
        self.observed = observed
        self._tensors: Floats | None = None
        self._careful = False
        # Where each run of voxels in one connected part begins, and that part.
        firsts = np.r_[0, np.flatnonzero(np.diff(meshed.parts)) + 1]
        self._runs = firsts, meshed.parts[firsts]
        self._counts = np.maximum(self._sums(np.ones(len(observed), np.float32)), 1)
        self._latest: tuple[float, Solver] | None = None
        # They are made by the first solve, and shared with every steered copy.
        self._stencils: list[Stencil] = []

    def steered(self, tensors: Floats | None, careful: bool = False) -> Self:
        """The same data under another penalty."""
        other = copy(self)
        other._tensors = tensors
        other._careful = careful
        other._latest = None
        return other

    def coefficients(
        self,
        values: Floats,
        penalty: float,
        tolerance: float | None = None,
        start: Floats | None = None,
    ) -> Floats:
        """The (n, k) fits to the (n, k) `values`, from a `start` that is near them if any."""
        # Errors at missing voxels barely show in the objective.
        strictness = 100 if self._careful else 1 if self.observed.all() else 10
        solve = self._solver(penalty)

        def fit(column: Floats, near: Floats | None) -> Floats:
            # Each part's mean is taken out for single precision, and put back exactly.
            origin = self._means(column)
            centred: Floats = column - origin
            centred *= self.observed
            # A power of two rounds nothing, so one region's values cannot sway another's fit.
            unit = 2.0 ** math.frexp(max(centred.max(), -centred.min()))[1]
            centred /= unit
            centred = self._filled(centred.astype(np.float32, copy=False))
            if near is not None:
                near = np.asarray((near - origin) / unit, np.float32)
            found = solve(centred, (tolerance or TOLERANCE) / strictness, near)
            found -= self._means(found)
            found *= unit
            origin += found
            return origin

        starts = [None] * values.shape[1] if start is None else list(start.T)
        jobs = [partial(fit, *pair) for pair in zip(values.T, starts, strict=True)]
        # Whole columns keep threads busier than the slabs of one do.
        is_wide = self._columns_at_once and len(jobs) >= current_threads()
        return np.transpose(side_by_side(jobs) if is_wide else [job() for job in jobs])

    def fitted(self, coefficients: Floats) -> Floats:
        """The (n, k) values at the voxels."""
        return coefficients

    def _solver(self, penalty: float) -> Solver:
        if self._latest is None or self._latest[0] != penalty:
            self._stencils[:] = self._stencils or stencils_of(self.meshed)
            scaled = self._scaled(penalty)
            self._latest = penalty, solver(self.meshed, self.observed, *scaled, self._stencils)
        return self._latest[1]

    def _scaled(self, penalty: float) -> tuple[Floats, float]:
        """The (n, 6) tensors, and the factor that puts the `penalty` in them."""
        grid = self.meshed.grid
        tensors = self._tensors
        if tensors is None:
            tensors = np.tile(np.r_[grid.voxel_size**-2, 0, 0, 0], (len(self.observed), 1))
        return np.asarray(tensors, np.float32), float(np.sqrt(penalty * grid.voxel_volume))

    def _means(self, values: Floats) -> Floats:
        """For each voxel, the mean of the data in its connected part."""
        firsts, parts = self._runs
        means = (self._sums(values) / self._counts).astype(values.dtype)
        return np.repeat(means[parts], np.diff(firsts, append=len(values)))

    def _sums(self, values: Floats) -> Floats:
        """Those of each part's data."""
        firsts, parts = self._runs
        sums = _sums_of_runs(np.require(values, requirements=["C", "W"]), self.observed, firsts)
        return np.asarray(np.bincount(parts, sums))

    def _filled(self, values: Floats) -> Floats:
        if self.observed.all():
            return values
        nearby = self.meshed.local_means(values, _FILLING, self.observed)
        return np.where(self.observed, values, nearby)


@kernel
def _sums_of_runs(values: Floats, observed: Bools, firsts: Ints) -> Floats:
    sums = np.empty(len(firsts))
    for run, first in enumerate(firsts):
        stop = firsts[run + 1] if run + 1 < len(firsts) else len(values)
        total = 0.0
        for voxel in range(np.uint64(first), np.uint64(stop)):
            total += np.float64(values[voxel]) * observed[voxel]
        sums[run] = total
    return sums


def stencils_of(voxels: Voxels) -> list[Stencil]:
    """One for each region, or pack of small ones."""
    return [Stencil(pack.inside) for pack in voxels.packs]


def solver(
    voxels: Voxels,
    observed: Bools,
    tensors: Floats,
    factor: float,
    stencils: list[Stencil] | None = None,
) -> Solver:
    """Each pack of the `voxels` has equations of its own, on any `stencils` that are at hand."""
    regions = [
        (StencilEquations(stencil, observed[pack.rows], tensors[pack.rows], factor), pack.rows)
        for stencil, pack in zip(stencils or stencils_of(voxels), voxels.packs, strict=True)
    ]

    def solve(values: Floats, tolerance: float, start: Floats | None) -> Floats:
        fits = np.empty(len(values), np.float32)
        for equations, rows in regions:
            found = equations.fit(values[rows], tolerance, None if start is None else start[rows])
            fits[rows] = found[equations.stencil.places]
        return fits

    return solve
