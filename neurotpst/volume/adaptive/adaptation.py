"""The adaptive fit: each pass steers the penalty of the next, and what it loses relaxes it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import System
from neurotpst.volume.adaptive import steering
from neurotpst.volume.adaptive.residual import CLEAR, Structure, relaxed, structures_in
from neurotpst.volume.amount.width import nominal_fwhm

# The two steered penalties, as multiples of the one that was chosen for an unsteered fit.
# White noise misleads the steering less, so the last may be heavier.
_PASSES, _PASSES_IF_WHITE = (3.2, 2.2), (3.2, 2.7)
# The SD of the Gaussian that steers the first of them, in nominal FWHMs.
_SKETCH = 0.55
# In noise SDs. The steering itself is far less certain than the last fit's tolerance.
PILOT_TOLERANCE, _TOLERANCE = 4e-2, 6e-3
# The SD of the neighbourhood over which bending is averaged: in voxels, in cells, and in
# equivalent FWHMs. The largest counts.
_REACH = (1.3, 0.4, 0.5)
_MOST_REPAIRS = 2
# After a repair the fit is solved again, so the last fit must lose more to get one.
_WORTH_A_SOLVE = 6.5


class Adapted(NamedTuple):
    """The steered `system` at its `penalty`, and its `coefficients` and `fitted` values."""

    system: System
    penalty: float
    coefficients: Floats
    fitted: Floats
    left: list[Structure]
    tensors: Floats


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The adaptive estimator, given a `system` and the `penalty` chosen for it unsteered."""

    system: System
    meshed: MeshedMask
    observed: Bools
    penalty: float
    noise: NoiseModel
    careful: bool

    def fit(self, columns: Floats) -> Adapted:
        """Adapt to the first of the (n, k) `columns`, and fit them all alike."""
        progress("Adapting to edges")
        tensors, penalty, coefficients = self._steering(columns)
        for repairs_left in range(_MOST_REPAIRS, -1, -1):
            progress("Fitting")
            system = self.system.steered(tensors, self.careful)
            coefficients = system.coefficients(columns, penalty, _TOLERANCE, coefficients)
            fitted = system.fitted(coefficients)
            left = self._left(columns[:, 0], fitted[:, 0], _WORTH_A_SOLVE)
            if not (left and repairs_left):
                break
            tensors = self._relaxed(tensors, penalty, left)
        return Adapted(system, penalty, coefficients, fitted, left, tensors)

    def rough_fit(self, values: Floats) -> Floats:
        """The (n,) fitted values, loosely converged and without repairs."""
        tensors, penalty, start = self._steering(values[:, None])
        system = self.system.steered(tensors)
        return system.fitted(system.coefficients(values[:, None], penalty, PILOT_TOLERANCE, start))[
            :, 0
        ]

    def _steering(self, columns: Floats) -> tuple[Floats, float, Floats]:
        """The (T, 3, 3) tensors and the penalty for the last fit, and coefficients near it."""
        factors = _PASSES_IF_WHITE if self.noise.is_white else _PASSES
        values, (first, last) = columns[:, 0], (each * self.penalty for each in factors)
        sd = _SKETCH * nominal_fwhm(self.penalty, self.meshed.voxel_edge)
        sketch = self.meshed.twice_blurred(values, self.observed, sd)
        system = self.system.steered(self._tensors(values, sketch, first))
        coefficients = system.coefficients(columns, first, PILOT_TOLERANCE)
        pilot = system.fitted(coefficients[:, :1])[:, 0]
        return self._tensors(values, pilot, last), last, coefficients

    def _tensors(self, values: Floats, pilot: Floats, penalty: float) -> Floats:
        bends = steering.bending(self.meshed, pilot, self.observed, self.noise.sd, self._reach)
        return self._relaxed(steering.tensors(bends), penalty, self._left(values, pilot, CLEAR))

    def _left(self, values: Floats, fitted: Floats, least: float) -> list[Structure]:
        residual, meshed = (values - fitted) * self.observed, self.meshed
        fwhm = nominal_fwhm(self.penalty, meshed.voxel_edge)
        return structures_in(meshed, residual, self.noise.sd, fwhm, meshed.strides, least)

    def _relaxed(self, tensors: Floats, penalty: float, lost: list[Structure]) -> Floats:
        if not lost:
            return tensors
        local = penalty * np.square(np.einsum("tii->t", tensors) / 3)
        lowered = relaxed(local, lost, CLEAR, self.meshed, self.meshed.centres)
        return np.asarray(tensors * np.sqrt(lowered / local)[:, None, None], np.float32)

    @property
    def _reach(self) -> float:
        edge = self.meshed.voxel_edge
        lengths = edge, self.meshed.cell_edge, nominal_fwhm(self.penalty, edge)
        return float(np.multiply(_REACH, lengths).max())
