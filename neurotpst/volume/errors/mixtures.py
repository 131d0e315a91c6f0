"""The errors of frames that are put together from several fits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from neurotpst.arrays import Floats, rows_of_product
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.moments import Errors, Regional

_TINY = 1e-30


class Addition(Protocol):
    """Images times time courses that are added to a mixture, both of which hold noise."""

    def variance(self, frame: int) -> Floats:
        """Return the (n,) variance that the noise of the images adds to a frame."""

    def variance_of_courses(self, averaging: Any = None) -> Floats:
        """Return what the courses' noise adds to each voxel, or to each row of an `averaging`."""


def independent_sums(parts: Sequence[Errors], shares: Floats) -> Iterator[Errors]:
    """Yield the errors of sums of fits whose noise is independent, so that variances add.

    Parameters
    ----------
    parts : the errors of k fits
    shares : (sums, k) the squares of each sum's weights
    """
    variances = rows_of_product(shares, np.square([part.se for part in parts]))
    squares = rows_of_product(shares, np.square([part.se * part.widening for part in parts]))
    regionals = np.array([part.regional for part in parts if part.regional])
    for weights, variance, squared_error in zip(shares, variances, squares, strict=True):
        regional = Regional(*np.tensordot(weights, regionals, 1)) if len(regionals) else None
        yield _of_variances(variance, squared_error, regional)


@dataclass(frozen=True, eq=False)
class MixtureErrors:
    """Those of frames that are orthogonal mixtures of k fitted components, in `units` of their own.

    Attributes
    ----------
    components, component_sds : each one's errors, and the (k, n) SDs of their noise
    shares, dropped : (frames, k) and (frames,): where each frame's variance lies, in or beside them
    of_courses : the errors that a frame's noise brings through its weights, if they are known
    addition : what else the frames hold
    noise_of : gives the (n,) SD of a frame's noise
    """

    components: list[Errors]
    component_sds: Floats
    shares: Floats
    dropped: Floats
    units: Floats
    of_courses: Errors | None
    addition: Addition | None
    noise_of: Callable[[int], Floats]
    atlas: Atlas | None

    def __iter__(self) -> Iterator[Errors]:
        parts = self.components
        shares = self.shares
        if self.of_courses:
            parts = [*parts, self.of_courses]
            shares = np.column_stack([shares, self.dropped])
        of_curves = self.addition.variance_of_courses() if self.addition else 0
        for frame, mixed in enumerate(independent_sums(parts, shares)):
            variance = np.square(mixed.se)
            added = self.addition.variance(frame) if self.addition else np.zeros(len(variance))
            regional = mixed.regional and self._regional(frame, mixed.regional, variance, added)
            added = added + self.dropped[frame] * of_curves
            squared_error = np.square(mixed.se * mixed.widening) + added
            yield _of_variances(variance + added, squared_error, regional, self.units[frame])

    def _regional(self, frame: int, mixed: Regional, variance: Floats, added: Floats) -> Regional:
        """What is `added` to the voxels' `variance` averages over a region as that does.

        So does the frame's own noise, of which the fitted components hold only a part.
        """
        atlas = self.atlas
        assert atlas
        unaveraged = mixed.variance / np.maximum(atlas.means(variance), _TINY)
        of_input = self._unaveraged_input * atlas.means(np.square(self.noise_of(frame)))
        of_curves = self.dropped[frame] * self._regional_curves
        whole = mixed.plus(unaveraged * atlas.means(added) + of_curves, atlas)
        whole = whole._replace(with_input=whole.with_input + of_curves)
        return whole.with_input_variance(of_input, atlas)

    @cached_property
    def _regional_curves(self) -> Floats | float:
        """The (r,) variance that curves which were kept as measured give the regions' means."""
        assert self.atlas
        return self.addition.variance_of_courses(self.atlas.averaging) if self.addition else 0

    @cached_property
    def _unaveraged_input(self) -> Floats:
        """The (r,) variance of the components' regional means, over that of their voxels."""
        assert self.atlas
        of_means = [part.regional.input_variance for part in self.components if part.regional]
        of_voxels = self.atlas.means(np.square(self.component_sds).sum(axis=0))
        return np.asarray(np.sum(of_means, axis=0) / np.maximum(of_voxels, _TINY))


def _of_variances(
    variance: Floats, squared_error: Floats, regional: Regional | None, unit: float = 1.0
) -> Errors:
    se = unit * np.sqrt(variance)
    widening = np.sqrt((squared_error + _TINY) / (variance + _TINY))
    regional = regional and Regional(*unit**2 * np.array(regional))
    return Errors(se.astype(np.float32), widening.astype(np.float32), regional)
