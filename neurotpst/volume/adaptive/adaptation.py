"""The adaptive fit: a first fit steers the penalty, and what any fit loses relaxes it."""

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

# The steered penalties, as multiples of the one that was chosen for the unsteered fit. Only under
# white noise does steering a second time gain anything.
_ONE_PASS, _TWO_PASSES = (1.7,), (3.0, 2.1)
# In noise SDs. The steering itself is far less certain than the last fit's tolerance.
PILOT_TOLERANCE, _TOLERANCE = 4e-2, 6e-3
# The SD of the neighbourhood over which bending is averaged: in voxels, in cells, and in
# equivalent FWHMs. The largest counts.
_REACH = (1.3, 0.4, 0.4)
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


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The adaptive estimator, given the unsteered `system` and the `penalty` chosen for it."""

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
        return Adapted(system, penalty, coefficients, fitted, left)

    def rough_fit(self, values: Floats) -> Floats:
        """The (n,) fitted values, loosely converged and without repairs."""
        tensors, penalty, start = self._steering(values[:, None])
        system = self.system.steered(tensors)
        return system.fitted(system.coefficients(values[:, None], penalty, PILOT_TOLERANCE, start))[
            :, 0
        ]

    def _steering(self, columns: Floats) -> tuple[Floats, float, Floats]:
        """The (T, 3, 3) tensors and the penalty for the last fit, and coefficients near it."""
        system, penalty, coefficients = self.system, self.penalty, None
        factors = _TWO_PASSES if self.noise.is_white else _ONE_PASS
        for number, factor in enumerate(factors, start=1):
            coefficients = system.coefficients(columns, penalty, PILOT_TOLERANCE, coefficients)
            pilot = system.fitted(coefficients[:, :1])[:, 0]
            lost = self._left(columns[:, 0], pilot, CLEAR)
            bends = steering.bending(self.meshed, pilot, self.observed, self.noise.sd, self._reach)
            penalty = factor * self.penalty
            tensors = self._relaxed(steering.tensors(bends), penalty, lost)
            if number < len(factors):
                system = self.system.steered(tensors)
        assert coefficients is not None
        return tensors, penalty, coefficients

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
