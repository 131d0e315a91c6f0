"""What the tissues' edges tell: the width of the blur, and whether the labels are in register.

Both are coefficients in a regression of the scan on the blurred compartments. More blur adds to
that model a multiple of its Laplacian, and a small movement a multiple of its gradient.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from neurotpst.arrays import Floats, Ints
from neurotpst.errors import InputError
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.runtime.messages import warn
from neurotpst.volume.stages.partial_volume.tissues import USUAL_FWHM, Compartments, Tissues

# The regression reads about this many voxels.
_SAMPLE_SIZE = 100_000
# It is set up anew once the width is off from its own by this factor, and ends at steps of that.
_FAR = 1.3
_SETTLED = 1.003
_MAX_STEPS = 25
# Blurs that can be found: from this many voxel edges up to that many mm.
_NARROWEST = 0.5
_WIDEST = 20.0
# A width is refused if its SE exceeds this share, or if the edges that tell it are not that many
# times as strong as those that noise alone would give the compartments.
_MAX_SE = 0.08
_OVER_NOISE = 3.0
# Labels are out of register from this share of the blur's FWHM on, if that is so many SEs.
_OUT_OF_REGISTER = 0.2
_SURE = 4.0


@dataclass(frozen=True, eq=False)
class Edges:
    """A regression of the scan's `values` at some flat `voxels` on the `compartments`.

    `design` is CSR (voxels, c): the compartments under a blur of about the right (3,) `fwhm`.
    """

    compartments: Compartments
    fwhm: Floats
    voxels: Ints
    values: Floats
    design: Any

    @classmethod
    def of(cls, compartments: Compartments, fwhm: Floats, blurred: Any, image: Floats) -> Self:
        """From the CSR (N, c) compartments `blurred` so, and the (N,) `image`."""
        voxels = np.flatnonzero(compartments.is_near.ravel() & ~np.isnan(image))
        if not len(voxels):
            raise InputError(
                "The scan has no data near the labels, so --psf has nothing to correct."
            )
        voxels = voxels[:: -(-len(voxels) // _SAMPLE_SIZE)]
        return cls(compartments, fwhm, voxels, image[voxels], blurred[voxels].astype(float))

    def uptake(self, values: Floats) -> Floats:
        """Return the compartments' least-squares uptake for the voxels' `values`."""
        return np.asarray(self._normal.solve(self.design.T @ values))

    def unexplained(self, values: Floats) -> Floats:
        """Return what no change of the compartments' uptake could account for."""
        return np.asarray(values - self.design @ self.uptake(values))

    def changes(self, model: Floats) -> Floats:
        """Return a `model` volume's (voxels, 7) derivatives by the variance, shifts and turns."""
        sizes = self.compartments.tissues.grid.voxel_size
        shape = model.shape
        here = model.take(self.voxels)
        curvature = 0
        slopes = []
        for step, size in zip(np.eye(3, dtype=int), sizes, strict=True):
            ahead, behind = (
                model.take(np.ravel_multi_index((self._places + offset).T, shape, mode="clip"))
                for offset in (step, -step)
            )
            curvature += (ahead - 2.0 * here + behind) / (2 * size**2)
            slopes.append((ahead - behind) / (2 * size))
        gradients = np.transpose(slopes)
        return np.column_stack([curvature, gradients, np.cross(self._arms, gradients)])

    def regression(self, changes: Floats, residual: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of the `changes`, and their covariance.

        Each compartment counts as one observation, since noise and misfit are shared within it.
        """
        regressors = self.unexplained(changes)
        inverse = np.linalg.pinv(regressors.T @ regressors, 1e-12, hermitian=True)
        coefficients = inverse @ (regressors.T @ residual)
        left = self.unexplained(residual) - regressors @ coefficients
        scores = self.compartments.fractions[self.voxels].T @ (regressors * left[:, None]) @ inverse
        return coefficients, scores.T @ scores

    def check_register(self) -> float:
        """Return the RMS mm by which the labels lie off the scan, and warn if that matters."""
        model = self.compartments.scan_of(self.uptake(self.values), self.fwhm)
        found, covariance = self.regression(
            self.changes(model), self.values - model.take(self.voxels)
        )
        # The mean squared movement of the voxels is a quadratic form in the shift and the turn.
        second = self._arms.T @ self._arms / len(self.voxels)
        form = np.diag([0.0, 1, 1, 1, 0, 0, 0])
        form[4:, 4:] = np.trace(second) * np.eye(3) - second
        distance = np.sqrt(found @ form @ found)
        chance = np.sqrt(np.sum(form * covariance))
        if distance > max(_OUT_OF_REGISTER * self.fwhm.mean(), _SURE * chance):
            warn(
                f"The segmentation is out of register with the scan, by {distance:.1f} mm or more. "
                "The correction for partial volume rests on it. Register the two again."
            )
        return float(distance)

    @cached_property
    def _normal(self) -> Any:
        matrix = sparse.csc_array(self.design.T @ self.design)
        # Compartments that the voxels barely see.
        return splu(matrix + 1e-4 * sparse.eye_array(matrix.shape[0], format="csc"))

    @cached_property
    def _places(self) -> Ints:
        return np.transpose(np.unravel_index(self.voxels, self.compartments.is_near.shape))

    @cached_property
    def _arms(self) -> Floats:
        """The (voxels, 3) mm from their middle."""
        places = self._places - self._places.mean(axis=0)
        return np.asarray(places * self.compartments.tissues.grid.voxel_size)


def find_width(tissues: Tissues, image: Floats) -> tuple[float, Compartments]:
    """Return the FWHM in mm that brings the blurred tissues nearest to the (N,) `image`."""
    edge = tissues.grid.voxel_volume ** (1 / 3)
    fwhm = float(np.clip(USUAL_FWHM, 2 * edge, 7 * edge))
    edges = None
    for _ in range(_MAX_STEPS):
        widths = np.full(3, fwhm)
        if edges is None or not 1 / _FAR < fwhm / edges.fwhm[0] < _FAR:
            compartments = Compartments.of(tissues, tissues.scale_of(widths))
            edges = Edges.of(compartments, widths, compartments.blurred(widths), image)
            uptake = edges.uptake(edges.values)
        model = compartments.scan_of(uptake, widths)
        changes = edges.changes(model)
        residual = edges.values - model.take(edges.voxels)
        found, covariance = edges.regression(changes, residual)
        variance = (fwhm / FWHM_PER_SD) ** 2
        step = float(np.clip(found[0], -variance / 2, variance))
        uptake += edges.uptake(residual - step * changes[:, 0])
        fwhm *= (factor := np.sqrt(1 + step / variance))
        if not _NARROWEST * edge < fwhm < max(_WIDEST, 4 * edge):
            break
        if 1 / _SETTLED < factor < _SETTLED:
            # The residual, moved off its place, stands for noise.
            of_noise = edges.uptake(np.roll(residual, len(residual) // 3))
            chance = edges.changes(compartments.scan_of(of_noise, widths))[:, 0]
            strength, noise = (np.sum(edges.unexplained(c) ** 2) for c in (changes[:, 0], chance))
            if strength > _OVER_NOISE * noise and covariance[0, 0] < (2 * _MAX_SE * variance) ** 2:
                return round(fwhm, 2), compartments
            break
    raise InputError(
        "--psf auto cannot tell the blur: the scan does not show the segmentation's edges clearly. "
        "Check that the two are registered, or give the FWHM in millimetres, such as --psf 6."
    )
