"""Checking what a user gives to the exact estimator."""

from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import InputError
from neurotpst.mesh.checks import checked_points, real_array

# Squares of larger numbers overflow.
_LARGEST_VALUE = 1e140


@dataclass(frozen=True, eq=False)
class Sample:
    """(n, 3) `points`, their (n,) or (n, k) `values`, and (n,) `weights`."""

    points: Floats
    values: Floats
    weights: Floats

    @classmethod
    def checked(cls, points: ArrayLike, values: ArrayLike, weights: ArrayLike | None) -> Self:
        """Copies of the rows whose weight is not 0, which must all be finite.

        Rows with the same point and values become one, with the sum of their weights.
        """
        where = checked_points(points)
        what = real_array(values, "values")
        if what.ndim not in (1, 2) or len(what) != len(where) or not what.size:
            raise InputError(
                f"The values must have shape (n,) or (n, k), with a row for each of the "
                f"{len(where):,} points and at least one row, not {what.shape}."
            )
        sample = cls(where, what, _checked_weights(weights, len(where)))
        used = sample.weights > 0
        for name, array in (("point", where), ("value", sample.columns)):
            bad = np.flatnonzero(used & ~(np.abs(array) < _LARGEST_VALUE).all(axis=1))
            if len(bad):
                raise InputError(
                    f"The {name} in row {bad[0]} is not finite, or too large to square: "
                    f"{array[bad[0]].tolist()}. Drop such rows ({len(bad):,} in all), or give "
                    "them weight 0."
                )
        return sample.subset(used)._merged()

    @property
    def columns(self) -> Floats:
        """The values as (n, k)."""
        return self.values.reshape(len(self.values), -1)

    def subset(self, keep: Bools) -> Self:
        """The rows that `keep` selects."""
        return type(self)(self.points[keep], self.values[keep], self.weights[keep])

    def scaled(self, scales: Floats) -> Self:
        """With the points' coordinates times (3,) `scales`."""
        return type(self)(self.points * scales, self.values, self.weights)

    def _merged(self) -> Self:
        """A row's copy is no second measurement, and would make its noise pass for signal."""
        # Sorting one number for each row is far quicker than sorting rows, and finds most clouds
        # to have no copies.
        keys = self.columns[:, 0] + sum(self.points[:, axis] / (np.pi + axis) for axis in range(3))
        if np.diff(np.sort(keys)).all():
            return self
        rows = np.column_stack([self.points, self.columns])
        _, firsts, originals = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(firsts[originals.ravel()], self.weights, len(rows)).astype(float)
        return type(self)(self.points, self.values, weights).subset(weights > 0)


def checked_penalty(penalty: object) -> float | str:
    """A criterion's name, or a finite float that is not negative."""
    if isinstance(penalty, str) and penalty in ("gcv", "block-cv"):
        return penalty
    if isinstance(penalty, Real) and not isinstance(penalty, bool) and 0 <= float(penalty) < np.inf:
        return float(penalty)
    raise InputError(
        f'penalty must be "gcv", "block-cv" or a finite number of at least 0; got {penalty!r}.'
    )


def generator(random_state: int | np.random.Generator | None) -> np.random.Generator:
    """NumPy's generator for a seed."""
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_state must be a whole number of at least 0, a Generator or None; "
            f"got {random_state!r}."
        ) from error


def _checked_weights(weights: ArrayLike | None, n_points: int) -> Floats:
    array = np.ones(n_points) if weights is None else real_array(weights, "weights")
    if array.shape != (n_points,):
        raise InputError(
            f"The weights must have shape ({n_points},), one for each point, not {array.shape}."
        )
    for row in np.flatnonzero(~((array >= 0) & np.isfinite(array)))[:1]:
        raise InputError(f"Weights must be finite and at least 0; row {row} has {array[row]}.")
    if not array.any():
        raise InputError("Every weight is 0, so there is nothing to fit.")
    return array
