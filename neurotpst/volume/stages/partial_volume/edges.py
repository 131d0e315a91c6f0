"""What the tissues' edges tell: the width of the blur, and how far the labels lie off.

Both are coefficients in a regression of the scan on the blurred compartments. More blur adds to
that model a multiple of its Laplacian, and a small movement a multiple of its gradient.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from neurotpst.arrays import Floats, Ints
from neurotpst.errors import InputError
from neurotpst.mesh.filters import FWHM_PER_SD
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


class Reading(NamedTuple):
    """What the edges show.

    Attributes
    ----------
    fwhm : (3,) the blur in mm. It `is_sure` unless the edges are faint, or it left the range.
    is_sharp : whether it left that range at the narrow end
    model : the volume that the tissues give under that blur
    movement : (6,) the shift in mm and the turn in radians, in the world, that the labels need
    centre : (3,) that of the turn
    distance, chance : the RMS mm of that movement, and what noise and misfit alone would give
    """

    fwhm: Floats
    is_sure: bool
    is_sharp: bool
    model: Floats
    movement: Floats
    centre: Floats
    distance: float
    chance: float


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
        shares = np.square(self.fwhm / self.fwhm.mean())
        slopes = []
        for step, size, share in zip(np.eye(3, dtype=int), sizes, shares, strict=True):
            ahead, behind = (
                model.take(np.ravel_multi_index((self._places + offset).T, shape, mode="clip"))
                for offset in (step, -step)
            )
            curvature += share * (ahead - 2.0 * here + behind) / (2 * size**2)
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

    def movement(self, found: Floats, covariance: Floats) -> tuple[Floats, Floats, float, float]:
        """Return the last four fields of a `Reading`, from a `regression`."""
        grid = self.compartments.tissues.grid
        axes = grid.affine[:3, :3] / grid.voxel_size
        # The mean squared movement of the voxels is a quadratic form in the shift and the turn.
        second = self._arms.T @ self._arms / len(self.voxels)
        form = np.diag([0.0, 1, 1, 1, 0, 0, 0])
        form[4:, 4:] = np.trace(second) * np.eye(3) - second
        # A model that moves one way changes by its gradient the other way.
        movement = -np.r_[axes @ found[1:4], np.sign(np.linalg.det(axes)) * axes @ found[4:]]
        centre = grid.to_world(self._places.mean(axis=0))
        distance = float(np.sqrt(found @ form @ found))
        return movement, centre, distance, float(np.sqrt(np.sum(form * covariance)))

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


def read_edges(tissues: Tissues, image: Floats) -> Reading:
    """Find the blur and the movement that bring the `tissues` nearest to the (N,) `image`.

    The blur's three widths stay in the proportions that the tissues have.
    """
    edge = tissues.grid.voxel_volume ** (1 / 3)
    fwhm = float(np.clip(USUAL_FWHM, 2 * edge, 7 * edge))
    shape = tissues.fwhm / tissues.fwhm.mean()
    edges = None
    is_sure = False
    for _ in range(_MAX_STEPS):
        widths = fwhm * shape
        if edges is None or not 1 / _FAR < fwhm / edges.fwhm.mean() < _FAR:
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
            is_precise = covariance[0, 0] < (2 * _MAX_SE * variance) ** 2
            is_sure = bool(strength > _OVER_NOISE * noise and is_precise)
            break
    assert edges
    is_sharp = bool(fwhm <= _NARROWEST * edge)
    return Reading(
        round(fwhm, 2) * shape, is_sure, is_sharp, model, *edges.movement(found, covariance)
    )
