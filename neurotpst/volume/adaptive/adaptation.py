"""The adaptive fit: the network steers the penalty, and whatever the fit loses relaxes it."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, sampled
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import side_by_side
from neurotpst.runtime.messages import progress
from neurotpst.solve.differences.system import DifferenceSystem
from neurotpst.solve.protocol import ROUGH_TOLERANCE, TOLERANCE, System
from neurotpst.volume.adaptive.repair import relaxed
from neurotpst.volume.adaptive.sharpening import sharpening_for, weights_of_repeats
from neurotpst.volume.adaptive.steering import steer
from neurotpst.volume.check import Structure, faint_peaks, structures_in
from neurotpst.volume.smoother import Smoother

_MOST_REPAIRS = 3
# Smoothing is heavy from this FWHM on, in voxels.
_HEAVY = 6
# Too high a level removes anatomy, and too low a one only leaves noise. So the network is told one
# that is lower by this many times its uncertainty, of which no more than the second counts.
_CAUTION, _MOST_DOUBT = 1.5, 0.1
# A tolerance is a share of what a fit removes, and a fit to a fit removes this many times less.
_ROUGHER = 4
# The squared FWHM, in voxels, of the filter under a constant W = I.
_SQUARED_WIDTH = 5.9
# In voxel edges, from next to no smoothing to about the heaviest.
_GUESSING_SDS = 0.35, 0.8, 2.0


class Steering(NamedTuple):
    """A filter for other images: (n, 6) `tensors`, and the `noise` that they were found for.

    Unless it `is_final`, it is still relaxed wherever it would lose something of an image.
    """

    tensors: Floats
    noise: NoiseModel
    is_final: bool = False


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The adaptive estimator, told the `noise` that it is to assume.

    It smooths `factor` times as heavily as the network says. The network sees the (n,) `shown`
    added to the values.
    """

    smoother: Smoother
    observed: Bools
    noise: NoiseModel
    factor: float = 1.0
    shown: Floats | float = 0.0

    @property
    def penalty(self) -> float:
        """λ for the steered system, whose tensors hold the amount themselves."""
        return self.factor / self.smoother.meshed.grid.voxel_volume

    @cached_property
    def sharpening(self) -> float:
        """From 0 to 1. Kinks cut steeply enough by themselves."""
        meshed = self.smoother.meshed
        return sharpening_for(self.noise, meshed.grid.voxel_size) if meshed.by_differences else 0.0

    def fit(
        self, values: Floats, tensors: Floats | None = None, is_final: bool = False
    ) -> "Adapted":
        """Fit the (n,) `values`, with the network's tensors or from those of another image."""
        meshed = self.smoother.meshed
        if tensors is None:
            tensors = self._around_faint_peaks(self.steering(values), values)
        careful, column, start = self.smoother.has_deep_holes(self.observed), values[:, None], None
        for repairs_left in range(_MOST_REPAIRS, -1, -1):
            progress("Fitting")
            system = self.smoother.steered(self.observed, tensors, careful)
            start = coefficients = self.solve(system, column, TOLERANCE, start)
            residual = (values - system.fitted(coefficients)[:, 0]) * self.observed
            widths = self._widths(tensors)
            left = (
                []
                if is_final
                else structures_in(meshed, residual, self.noise, widths, meshed.strides)
            )
            if not (left and repairs_left):
                break
            tensors = relaxed(tensors, left, meshed, self.factor)
        return Adapted(
            self, system, coefficients[:, 0], left, widths, Steering(tensors, self.noise)
        )

    def solve(
        self, system: System, values: Floats, tolerance: float, start: Floats | None
    ) -> Floats:
        """The coefficients. Differences begin from a `start` that is near them."""
        if isinstance(system, DifferenceSystem):
            fit = system.coefficients(values, self.penalty, tolerance, start)
        else:
            fit = system.coefficients(values, self.penalty, tolerance)
        first, *others = weights_of_repeats(self.sharpening).tolist()
        total = first * fit if others else fit
        for weight in others:
            fit = system.coefficients(system.fitted(fit), self.penalty, _ROUGHER * tolerance)
            total += weight * fit
        return total

    def _around_faint_peaks(self, tensors: Floats, values: Floats) -> Floats:
        """The `tensors`, relaxed there if most of the image is to be smoothed heavily."""
        meshed, fwhm = self.smoother.meshed, float(np.median(self._widths(sampled(tensors))))
        if fwhm < _HEAVY * meshed.voxel_edge:
            return tensors
        known = np.where(self.observed, values, np.nan)
        peaks = faint_peaks(meshed, known, self.noise, fwhm, meshed.strides)
        return relaxed(tensors, peaks, meshed, self.factor) if peaks else tensors

    def _widths(self, tensors: Floats) -> Floats:
        """About the (n,) FWHM, in mm, of the round filter that averages as many voxels."""
        xx, yy, zz, xy, xz, yz = tensors.T
        scale = np.float32(_SQUARED_WIDTH * np.sqrt(self.factor))
        xx, yy, zz = xx + 1 / scale, yy + 1 / scale, zz + 1 / scale
        determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        squares = np.maximum(scale * np.cbrt(determinant), 1)
        return np.asarray(self.smoother.meshed.voxel_edge * np.sqrt(squares))

    def steering(self, values: Floats) -> Floats:
        """The (n, 6) tensors that the network gives for the (n,) `values`."""
        meshed, known = self.smoother.meshed, np.where(self.observed, values + self.shown, np.nan)
        form = "differences" if meshed.by_differences else "kinks"
        noise = self.noise.amplified(np.exp(-_CAUTION * min(self.noise.uncertainty, _MOST_DOUBT)))
        return steer(meshed, known, noise, meshed.strides, form, self.sharpening)


@dataclass(frozen=True, eq=False)
class Adapted:
    """The steered `system` of an `adaptation`, its `coefficients`, and the structure it has `left`.

    `widths` say in mm how heavy the smoothing is.
    """

    adaptation: Adaptation
    system: System
    coefficients: Floats
    left: list[Structure]
    widths: Floats
    steering: Steering

    def of_noise(self, draws: Floats) -> Floats:
        """The fits to (n, k) `draws` of noise, with the steering held fixed."""
        return self._rough(self.system, draws, self._guess(draws))

    def afresh(self, fitted: Floats, draw: Floats) -> Floats:
        """The (n,) fit to the `fitted` values plus a `draw`, steered anew but not repaired."""
        own, values, guess = self.adaptation, fitted + draw, self._guess(draw[:, None])
        system = own.smoother.steered(own.observed, own.steering(values))
        start = None if guess is None else fitted[:, None] + guess
        return self._rough(system, values[:, None], start)[:, 0]

    def _rough(self, system: System, values: Floats, start: Floats | None) -> Floats:
        return system.fitted(self.adaptation.solve(system, values, ROUGH_TOLERANCE, start))

    def _guess(self, draws: Floats) -> Floats | None:
        """Gaussians of about the local width. They save most of the solver's steps."""
        meshed, observed = self.adaptation.smoother.meshed, self.adaptation.observed
        if not meshed.by_differences:
            return None
        shares = self._shares

        def blend(draw: Floats) -> Floats:
            return np.asarray(sum(w * meshed.blurred(draw * observed, sds) for sds, w in shares))

        return np.transpose(side_by_side([partial(blend, draw) for draw in draws.T]))

    @cached_property
    def _shares(self) -> list[tuple[Floats, Floats]]:
        """Each Gaussian's (3,) SDs in voxels, and its (n,) weights."""
        meshed, observed = self.adaptation.smoother.meshed, self.adaptation.observed
        logs, shares = np.log(self.widths / np.float32(FWHM_PER_SD * meshed.voxel_edge)), []
        for sd, chosen in zip(_GUESSING_SDS, np.eye(len(_GUESSING_SDS)), strict=True):
            sds = sd * meshed.voxel_edge / meshed.grid.voxel_size
            share = np.interp(logs, np.log(_GUESSING_SDS), chosen).astype(np.float32)
            shares.append((sds, share / np.maximum(meshed.blurred(observed * 1.0, sds), 1e-3)))
        return shares
