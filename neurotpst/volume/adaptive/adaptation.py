"""The adaptive fit: the network steers the penalty, and whatever the fit loses relaxes it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import System, smooth
from neurotpst.volume.adaptive.residual import Structure, relaxed, structures_in
from neurotpst.volume.adaptive.steering import Steering, steer
from neurotpst.volume.smoother import Smoother

# In noise SDs: for a fit that only shows a spread, and for the result.
ROUGH_TOLERANCE, _TOLERANCE = 4e-2, 6e-3
_MOST_REPAIRS = 3
# In robust SDs. A repair costs a solve, so it takes more than a structure that is merely clear.
_WORTH_A_SOLVE = 6.5
# The widest structure that is looked for, in the network's steps. The stiffest W keeps wider ones.
_WIDEST = 4
# The squared FWHM, in voxels, of the filter under a constant W = I.
_SQUARED_WIDTH = 5.9


class Adapted(NamedTuple):
    """The steered `system`, its (n_coefficients, 1) `coefficients`, and what it has `left`."""

    system: System
    coefficients: Floats
    left: list[Structure]
    steering: Steering


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The adaptive estimator, told the `noise` as it was measured.

    It smooths `factor` times as heavily as the network says.
    """

    smoother: Smoother
    observed: Bools
    noise: NoiseModel
    factor: float = 1.0

    @property
    def penalty(self) -> float:
        """λ for the steered system, whose tensors hold the amount themselves."""
        return self.factor / self.smoother.meshed.grid.voxel_volume

    def fit(self, values: Floats) -> Adapted:
        """Adapt to the (n,) `values`, and fit them."""
        meshed, steering, coefficients = self.smoother.meshed, self._steering(values), None
        careful = self.smoother.has_deep_holes(self.observed)
        widest = _WIDEST * float(np.min(meshed.strides * meshed.grid.voxel_size))
        for repairs_left in range(_MOST_REPAIRS, -1, -1):
            progress("Fitting")
            system = self.smoother.steered(self.observed, steering.tensors, careful)
            coefficients = system.coefficients(
                values[:, None], self.penalty, _TOLERANCE, coefficients
            )
            residual = (values - system.fitted(coefficients)[:, 0]) * self.observed
            left = structures_in(
                meshed, residual, self.noise.sd, widest, meshed.strides, _WORTH_A_SOLVE
            )
            if not (left and repairs_left):
                break
            steering = steering._replace(tensors=relaxed(steering.tensors, left, meshed))
        return Adapted(system, coefficients, left, steering)

    def rough_fit(self, values: Floats) -> Floats:
        """The (n,) fitted values, loosely converged and without repairs."""
        system = self.smoother.steered(self.observed, self._steering(values).tensors)
        return smooth(system, values[:, None], self.penalty, ROUGH_TOLERANCE)[:, 0]

    def widths(self, tensors: Floats) -> Floats:
        """About the (n,) FWHM, in mm, of the round filter that averages as many voxels."""
        xx, yy, zz, xy, xz, yz = tensors.T * np.float32(_SQUARED_WIDTH * np.sqrt(self.factor))
        xx, yy, zz = xx + 1, yy + 1, zz + 1
        determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        return np.asarray(self.smoother.meshed.voxel_edge * np.maximum(determinant, 1) ** (1 / 6))

    def _steering(self, values: Floats) -> Steering:
        meshed, known = self.smoother.meshed, np.where(self.observed, values, np.nan)
        form = "differences" if meshed.by_differences else "kinks"
        return steer(meshed, known, self.noise, meshed.strides, form)
