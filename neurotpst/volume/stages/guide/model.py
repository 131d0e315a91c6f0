"""The partially linear model: an image is the guide's term, plus a spline, plus noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.voxels import Voxels
from neurotpst.runtime.compiled import in_parallel
from neurotpst.runtime.messages import note, progress, warn
from neurotpst.volume.stages.guide.alignment import Alignment, align
from neurotpst.volume.stages.guide.anatomy import Anatomy, covariates
from neurotpst.volume.stages.guide.detail import (
    Neighbourhood,
    standardised,
    whitened,
    without_extremes,
)
from neurotpst.volume.stages.guide.weights import WINDOWS, regional_weights, upheld

# The guide is moved by up to this many mm, but by no fewer or more voxels than these.
_REACH_MM = 8.0
_REACH_VOXELS = (2, 8)
# SDs of Gaussians, in voxel edges or in SDs of the image's resolution, whichever is longer. The
# regression sees what the first leaves, which is about what the spline would smooth away. The
# term is what the second leaves.
_FINE = 1.3
_BROAD = 2.6
# What the guide must explain where it stands, over what it explains when moved.
_IN_REGISTER = 0.8
_SUSPICIOUS_SHARE = 0.95


class Explained(NamedTuple):
    """The (n,) float32 `values` of the guide's term in an image, and their `share` of detail."""

    values: Floats
    share: float


@dataclass(frozen=True, eq=False)
class Guide:
    """(k, n) `covariates` on the `voxels`, after their `alignment`. Valid where `covered`."""

    voxels: Voxels
    covariates: Floats
    covered: Bools
    alignment: Alignment

    @classmethod
    def of(cls, anatomy: Anatomy, voxels: Voxels, values: Floats) -> Self:
        """Blur and move the `anatomy` to match (n,) `values`, which are NaN where missing."""
        progress("Matching the guide")
        sizes = voxels.grid.voxel_size
        reach: Ints = np.clip(np.ceil(_REACH_MM / sizes), *_REACH_VOXELS).astype(int)
        hats, covered = covariates(anatomy, voxels, 2 * reach)
        known = covered & ~np.isnan(values)
        alignment = Alignment(np.zeros(3), np.zeros(3))
        unmoved = 1.0
        if known.any():
            near = Neighbourhood(voxels.volume(known * 1.0) > 0, _FINE * voxels.voxel_edge / sizes)
            alignment, unmoved = align(hats, standardised(values[known])[0], near, reach)
        moved = np.array(in_parallel(alignment.applied, list(hats), voxels.mask))
        guide = cls(voxels, moved, covered, alignment)
        guide._comment(guide.explained(values).share, unmoved)
        return guide

    def explained(self, values: Floats) -> Explained:
        """The term for a frame's (n,) `values`, which are NaN where missing."""
        present = ~np.isnan(values)
        known = self.covered & present
        nothing = Explained(np.zeros(len(values), np.float32), 0.0)
        if not known.any():
            return nothing
        whitening, details = self._usual_basis if present.all() else self._basis(known)
        scaled = np.zeros(len(values), np.float32)
        scaled[known], unit = standardised(values[known])
        image = self._fine.detail(scaled, known)
        image[known] = without_extremes(image[known])
        amounts = details @ image
        guide = amounts @ details
        weights = regional_weights(image, guide, known, self._windows)
        if not weights.any():
            return nothing
        weights *= upheld(image, weights * guide, known, self._windows)
        left = np.sum((image - weights * guide) ** 2) / np.sum(image**2)
        if not known.all():
            # Far from data nothing vouches for the guide.
            weights *= np.minimum(self._fine.sum(known * np.float32(1)), 1)
        broad = Neighbourhood(self.voxels.mask, _BROAD * self._unit)
        term = weights * broad.detail(amounts @ whitening @ self.covariates)
        share = max(0.0, float((1 - left) * known[present].mean()))
        return Explained(np.float32(unit) * term, share)

    def _comment(self, share: float, unmoved: float) -> None:
        if not share:
            note("The guide explains no more of the image than chance would, so it adds nothing.")
        elif unmoved < _IN_REGISTER:
            x, y, z = self.shift
            distance = np.linalg.norm(self.shift)
            warn(
                f"The guide and the image are out of register by about {distance:.1f} mm. The "
                f"guide was moved by ({x:+.1f}, {y:+.1f}, {z:+.1f}) mm along x, y and z, which "
                "mends no rotation. Register the two again."
            )
        if share > _SUSPICIOUS_SHARE:
            warn(
                f"The guide explains {share:.0%} of the image's detail, noise included. If it was "
                "made from this image, it puts the noise back. Give an independent scan."
            )

    @property
    def shift(self) -> Floats:
        """How far the guide was moved along the world's (3,) axes, in mm."""
        return np.asarray(self.voxels.grid.affine[:3, :3] @ self.alignment.shift)

    @property
    def resolution(self) -> float:
        """The blur's SD in mm, as the root mean square of the axes that have any length."""
        grid = self.voxels.grid
        variances = self.alignment.variances * grid.voxel_size**2
        return float(np.sqrt(np.average(variances, weights=(np.array(grid.shape) > 1) + 1e-9)))

    @property
    def _unit(self) -> Floats:
        return max(self.voxels.voxel_edge, self.resolution) / self.voxels.grid.voxel_size

    @cached_property
    def _fine(self) -> Neighbourhood:
        return Neighbourhood(self.voxels.mask, _FINE * self._unit)

    @cached_property
    def _windows(self) -> list[Neighbourhood]:
        return [Neighbourhood(self.voxels.mask, size * self._unit) for size in WINDOWS]

    @cached_property
    def _usual_basis(self) -> tuple[Floats, Floats]:
        return self._basis(self.covered)

    def _basis(self, known: Bools) -> tuple[Floats, Floats]:
        """(j, k) combinations of the covariates, and their orthonormal (j, n) details."""
        details = np.array(in_parallel(self._fine.detail, list(self.covariates), known))
        whitening = whitened(details)
        return whitening, whitening @ details
