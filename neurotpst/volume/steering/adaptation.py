"""The adaptive fit: the network steers the penalty, and whatever the fit loses relaxes it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, sampled
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import elementwise, side_by_side
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import ROUGH_TOLERANCE, TOLERANCE, System
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.check import Structure, faint_peaks, structures_in
from neurotpst.volume.steering.repair import relaxed
from neurotpst.volume.steering.sharpening import sharpening_for, weights_of_repeats
from neurotpst.volume.steering.tensors import steer

_MOST_REPAIRS = 3
# Smoothing is heavy from this FWHM on, in voxels.
_HEAVY = 6
# Told of more than this many times the noise that it sees, the network stiffens no further. The
# rest of a strength multiplies W, since a penalty grows with the noise's variance.
_MOST_TOLD = 2.5
# A tolerance is a share of what a fit removes, and a fit to a fit removes this many times less.
_ROUGHER = 4
# The tolerance that about six steps reach from a good guess.
_FEW_STEPS = 0.2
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

    It smooths `factor` times as heavily as the network says. The network sees the (n,) `visible`
    added to the values. The `noise` is `strength` times the real one.
    """

    backend: Backend
    observed: Bools
    noise: NoiseModel
    factor: float = 1.0
    visible: Floats | float = 0.0
    strength: float = 1.0

    @property
    def penalty(self) -> float:
        """λ for the steered system, whose tensors hold the amount themselves."""
        return self.factor / self.backend.meshed.grid.voxel_volume

    @cached_property
    def sharpening(self) -> float:
        """From 0 to 1. Kinks cut steeply enough by themselves."""
        if not self.backend.is_voxelwise:
            return 0.0
        noise = self.noise.amplified(1 / self._excess)
        return sharpening_for(noise, self.backend.meshed.grid.voxel_size)

    @property
    def _excess(self) -> float:
        """The part of the strength that the network is not told."""
        return max(self.strength / _MOST_TOLD, 1)

    def fit(self, values: Floats, given: Steering | None = None) -> "Adapted":
        """Fit an image, and relax the penalty wherever that loses a structure.

        Parameters
        ----------
        values : (n,), finite
        given : another image's filter, in place of the one that the network would give

        Returns
        -------
        The last fit, with whatever it has still lost.
        """
        steering = given or Steering(
            self._around_faint_peaks(self.tensors(values), values), self.noise
        )
        adapted = self._attempt(values, steering, None)
        for _ in range(_MOST_REPAIRS):
            if not adapted.lost:
                break
            lost = adapted.lost
            start = adapted.coefficients[:, None]
            # Its system's memory is needed for the next.
            del adapted
            tensors = relaxed(steering.tensors, lost, self.backend, self.factor)
            steering = Steering(tensors, self.noise)
            del lost
            adapted = self._attempt(values, steering, start)
        return adapted

    def _attempt(self, values: Floats, steering: Steering, start: Floats | None) -> "Adapted":
        """One fit under the `steering`, with whatever structure it has lost."""
        progress("Fitting")
        backend = self.backend
        is_careful = backend.has_deep_holes(self.observed)
        system = backend.steered(self.observed, steering.tensors, is_careful)
        coefficients = self.solve(system, values[:, None], TOLERANCE, start)
        fitted = system.fitted(coefficients)[:, 0]
        widths = self._widths(steering.tensors)
        lost = []
        if not steering.is_final:
            residual = (values - fitted) * self.observed
            lost = structures_in(
                backend.meshed, residual, self.noise, widths, backend.meshed.strides
            )
        return Adapted(self, system, coefficients[:, 0], fitted, lost, widths, steering)

    def solve(
        self, system: System, values: Floats, tolerance: float, start: Floats | None
    ) -> Floats:
        """Return the sharpened fits' coefficients, from any `start` that is near them."""
        fit = system.coefficients(values, self.penalty, tolerance, start)
        first, *others = weights_of_repeats(self.sharpening).tolist()
        total = first * fit if others else fit
        for weight in others:
            fit = system.coefficients(system.fitted(fit), self.penalty, _ROUGHER * tolerance)
            total += weight * fit
        return total

    def _around_faint_peaks(self, tensors: Floats, values: Floats) -> Floats:
        """The `tensors`, relaxed there if most of the image is to be smoothed heavily."""
        meshed = self.backend.meshed
        fwhm = float(np.median(self._widths(sampled(tensors))))
        if fwhm < _HEAVY * meshed.voxel_edge:
            return tensors
        known = np.where(self.observed, values, np.nan)
        peaks = faint_peaks(meshed, known, self.noise, fwhm, meshed.strides)
        return relaxed(tensors, peaks, self.backend, self.factor) if peaks else tensors

    def _widths(self, tensors: Floats) -> Floats:
        """About the (n,) FWHM, in mm, of the round filter that averages as many voxels."""
        scale = np.float32(_SQUARED_WIDTH * np.sqrt(self.factor))

        def widths(part: Floats) -> Floats:
            xx, yy, zz, xy, xz, yz = np.ascontiguousarray(part.T)
            xx, yy, zz = xx + 1 / scale, yy + 1 / scale, zz + 1 / scale
            volume = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
            squares = np.maximum(scale * np.cbrt(volume), 1)
            return np.asarray(self.backend.meshed.voxel_edge * np.sqrt(squares))

        return elementwise(widths, tensors)

    def tensors(self, values: Floats) -> Floats:
        """The (n, 6) tensors that the network gives for the (n,) `values`."""
        meshed = self.backend.meshed
        known = values + self.visible if np.any(self.visible) else values
        if not self.observed.all():
            known = np.where(self.observed, known, np.nan)
        noise = self.noise.amplified(1 / self._excess)
        form = self.backend.roughness
        tensors = steer(meshed, known, noise, meshed.strides, form, self.sharpening)
        tensors *= np.float32(self._excess)
        return tensors


@dataclass(frozen=True, eq=False)
class Adapted:
    """A steered fit: its `system`, its `coefficients` and (n,) `fitted` values, its `steering`.

    `lost` is the structure that it lost in spite of repairs. `widths` are its local FWHMs in mm.
    """

    adaptation: Adaptation
    system: System
    coefficients: Floats
    fitted: Floats
    lost: list[Structure]
    widths: Floats
    steering: Steering

    def of_noise(self, draws: Floats) -> Floats:
        """The fits to (n, k) `draws` of noise, with the steering held fixed."""
        return self._solved(self.system, draws, self._guess(draws))

    def roughly(self, draws: Floats) -> Floats:
        """The same after only a few of the solver's steps, and with no sharpening."""
        penalty = self.adaptation.penalty
        coefficients = self.system.coefficients(draws, penalty, _FEW_STEPS, self._guess(draws))
        return self.system.fitted(coefficients)

    def on_a_sample(self) -> "Adapted":
        """Return the same filter on the part of a large mask that its backend chooses."""
        whole = self.adaptation
        backend, rows = whole.backend.sample()
        if backend is whole.backend:
            return self
        part = replace(whole, backend=backend, observed=whole.observed[rows])
        system = backend.steered(part.observed, self.steering.tensors[rows])
        return replace(self, adaptation=part, system=system, widths=self.widths[rows])

    def steered_anew(self, draw: Floats) -> Floats:
        """The (n,) fit to the `fitted` values plus a `draw`, steered anew but not repaired."""
        adaptation = self.adaptation
        fitted = self.fitted
        values = fitted + draw
        guess = self._guess(draw[:, None])
        system = adaptation.backend.steered(adaptation.observed, adaptation.tensors(values))
        start = None if guess is None else fitted[:, None] + guess
        return self._solved(system, values[:, None], start)[:, 0]

    def _solved(self, system: System, values: Floats, start: Floats | None) -> Floats:
        return system.fitted(self.adaptation.solve(system, values, ROUGH_TOLERANCE, start))

    def _guess(self, draws: Floats) -> Floats | None:
        """Gaussians of about the local width. They save most of the solver's steps."""
        meshed = self.adaptation.backend.meshed
        observed = self.adaptation.observed
        if not self.adaptation.backend.is_voxelwise:
            return None
        shares = self._shares

        def blend(draw: Floats) -> Floats:
            blurred = meshed.blurred_by_each(draw * observed, [sds for sds, _ in shares])
            return np.asarray(sum(map(np.multiply, blurred, (weights for _, weights in shares))))

        return np.transpose(side_by_side([partial(blend, draw) for draw in draws.T]))

    @cached_property
    def _shares(self) -> list[tuple[Floats, Floats]]:
        """Each Gaussian's (3,) SDs in voxels, and its (n,) weights."""
        meshed = self.adaptation.backend.meshed
        observed = self.adaptation.observed
        logs = np.log(self.widths / np.float32(FWHM_PER_SD * meshed.voxel_edge))
        shares = []
        for sd, chosen in zip(_GUESSING_SDS, np.eye(len(_GUESSING_SDS)), strict=True):
            sds = sd * meshed.voxel_edge / meshed.grid.voxel_size
            share = np.interp(logs, np.log(_GUESSING_SDS), chosen).astype(np.float32)
            shares.append((sds, share / np.maximum(meshed.blurred(observed * 1.0, sds), 1e-3)))
        return shares
