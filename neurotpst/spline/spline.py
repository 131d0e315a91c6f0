"""A fitted spline: a function of position that can be evaluated, differentiated and saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from neurotpst.arrays import Floats, Ints
from neurotpst.errors import InputError
from neurotpst.mesh.checks import checked_points
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.spline.evaluate import evaluate
from neurotpst.spline.file import StoredSpline, read_spline, write_spline
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.support import VoxelSupport, interpolate


@dataclass(frozen=True, eq=False, repr=False)
class Spline:
    """A piecewise polynomial on a tetrahedral mesh, in Bernstein form.

    Attributes
    ----------
    mesh : Mesh
    degree : int
    coefficients : (n_coefficients,) or (n_coefficients, k) array
        One column for each response or frame. Neighbouring tetrahedra share coefficients.
    smoothness : int or "soft"
        The order up to which derivatives are continuous, or "soft" if kinks were only penalised.
    support : VoxelSupport or None
        The grid and the mask, for the spline of an image.
    guide_term : (n_mask_voxels,) or (n_mask_voxels, k) array, or None
        What an anatomical guide added at each mask voxel, in C order. Values, derivatives,
        `integral` and `mean` include it, as the cubic B-spline through those voxels.

    Examples
    --------
    >>> mesh = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], [[0, 1, 2, 3]])
    >>> spline = Spline(mesh, 1, np.array([0.0, 2.0, 0.0, 0.0]), 0)
    >>> spline([[0.25, 0.1, 0.1], [5, 5, 5]])
    array([0.5, nan])
    >>> spline([[0.25, 0.1, 0.1]], derivative=(1, 0, 0))
    array([2.])
    """

    mesh: Mesh
    degree: int
    coefficients: Floats
    smoothness: int | str
    support: VoxelSupport | None = None
    guide_term: Floats | None = None

    def __post_init__(self) -> None:
        if self.guide_term is None:
            return
        n_voxels = 0 if self.support is None else int(np.count_nonzero(self.support.mask))
        if not n_voxels or self.guide_term.shape != (n_voxels, *self.coefficients.shape[1:]):
            raise InputError(
                "guide_term needs a row for each voxel of the support's mask, and the columns of "
                f"the coefficients; got the shape {self.guide_term.shape}."
            )

    def __repr__(self) -> str:
        return (
            f"Spline({self.mesh}, degree={self.degree}, smoothness={self.smoothness!r}, "
            f"coefficients of shape {self.coefficients.shape}"
            f"{'' if self.guide_term is None else ', guided'})"
        )

    def __call__(self, points: ArrayLike, derivative: Sequence[int] = (0, 0, 0)) -> Floats:
        """The values at (n, 3) `points`, (n,) or (n, k), and NaN outside the mesh.

        `derivative` gives the order along x, y and z, up to the degree in all. On a face across
        which a derivative jumps, the value of one side is returned.
        """
        orders = self._checked_orders(derivative)
        places = checked_points(points)
        located = self._locate(places)
        columns = self.coefficients.reshape(len(self.coefficients), -1)
        slopes = self.mesh.barycentric_gradients.repeat(orders, axis=2)
        values = evaluate(located, self._numbering, self.degree, columns, slopes)
        if self.guide_term is not None and self.support is not None:
            term = self.guide_term.reshape(len(self.guide_term), -1)
            inside = located.tetrahedra >= 0
            values[inside] += interpolate(self.support, term, places[inside], orders)
        return values if self.coefficients.ndim > 1 else values[:, 0]

    def integral(self) -> float | Floats:
        """The integral over the domain: a number, or (k,) for several responses.

        It is exact over the mesh. An image's mesh reaches beyond its mask, so there the domain
        is the mask, and the integral is the sum at its voxels' centres times a voxel's volume.
        """
        if self.support is not None:
            grid = self.support.grid
            values = self(grid.to_world(np.argwhere(self.support.mask)))
            total: float | Floats = np.nansum(values, axis=0) * grid.voxel_volume
            return total
        per_tetrahedron = self._numbering.shape[1]
        shares = np.repeat(self.mesh.volumes / per_tetrahedron, per_tetrahedron)
        return np.bincount(self._numbering.ravel(), shares) @ self.coefficients

    def mean(self) -> float | Floats:
        """The mean over the domain of `integral`."""
        if self.support is None:
            return self.integral() / float(self.mesh.volumes.sum())
        values = self(self.support.grid.to_world(np.argwhere(self.support.mask)))
        mean: float | Floats = np.nanmean(values, axis=0)
        return mean

    def to_filename(self, path: str | PathLike[str]) -> None:
        """Save the spline as a ``.npz`` file."""
        write_spline(
            StoredSpline._make(getattr(self, name) for name in StoredSpline._fields), Path(path)
        )

    @staticmethod
    def from_filename(path: str | PathLike[str]) -> "Spline":
        """Load a spline that `to_filename` saved."""
        return Spline(*read_spline(Path(path)))

    @cached_property
    def _numbering(self) -> Ints:
        numbering = number_coefficients(self.mesh, self.degree)
        # The kernel does not check its indices.
        if len(self.coefficients) != numbering.max() + 1:
            raise InputError(
                f"A spline of degree {self.degree} on this mesh has {numbering.max() + 1:,} "
                f"coefficients, not {len(self.coefficients):,}."
            )
        return numbering

    def _locate(self, points: Floats) -> Located:
        near = None if self.support is None else self.support.nearest_owners(points)
        return self.mesh.locate(points, near)

    def _checked_orders(self, derivative: Sequence[int]) -> tuple[int, ...]:
        orders = np.asarray(derivative)
        whole = orders.shape == (3,) and orders.dtype.kind in "iu"
        if not (whole and orders.min() >= 0 and sum(orders.tolist()) <= self.degree):
            raise InputError(
                "derivative must be three whole numbers, the orders along x, y and z, that add up "
                f"to at most the degree, {self.degree}; got {derivative!r}."
            )
        return tuple(orders.tolist())
