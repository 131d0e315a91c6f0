"""The nearest vector that has no negative entry and keeps some weighted sums."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.runtime.messages import progress, warn

_MOST_STEPS = 5000
_STEPS_BETWEEN_TESTS = 20
# Of the whole correction, in the matrix's norm: what the steps between two tests may still change.
_TOLERANCE = 2e-3


@dataclass(frozen=True, eq=False)
class Sums:
    """Each entry's group and weight, which is not negative, and each group's weighted total."""

    groups: Ints
    weights: Floats
    totals: Floats

    @classmethod
    def like(cls, values: Floats, groups: Ints, weights: Floats) -> Self:
        """With the totals that these `values` have."""
        return cls(groups, weights, np.asarray(np.bincount(groups, weights * values), float))

    def of(self, values: Floats) -> Floats:
        """The weighted sum of `values` in each group."""
        return np.asarray(np.bincount(self.groups, self.weights * values, len(self.totals)))

    def projected(self, values: Floats, rates: Floats) -> Floats:
        """max(`values` − μ × `rates`, 0), with the μ for each group that gives it its total.

        Entries that reach 0 stay there as μ rises, so this ends (Michelot's algorithm).
        """
        free = (self.totals > 0)[self.groups]
        while True:
            slopes = self.of(rates * free)
            shifts = (self.of(values * free) - self.totals) / np.where(slopes > 0, slopes, np.inf)
            shifted = (values - shifts[self.groups] * rates) * free
            if not (shifted < 0).any():
                return np.asarray(np.abs(shifted))
            free &= shifted >= 0


def nearest_non_negative(matrix: Any, start: Floats, sums: Sums) -> Floats:
    """Minimise (x − `start`)ᵀ `matrix` (x − `start`) over the x ≥ 0 that have the `sums`.

    A group whose total is not positive becomes 0. This is the accelerated projected gradient
    method with restarts, so every iterate meets the constraints.
    """
    # A diagonal of absolute row sums bounds the matrix, so no step overshoots.
    bound = abs(matrix).sum(axis=1)
    bound = np.maximum(bound, 1e-12 * bound.max())
    rates = sums.weights / bound
    current = ahead = tested = sums.projected(start, rates)
    run = 0
    for step in range(1, _MOST_STEPS + 1):
        latest = sums.projected(ahead - matrix @ (ahead - start) / bound, rates)
        change = latest - current
        run = 0 if (bound * (ahead - latest)) @ change > 0 else run + 1
        current = latest
        ahead = latest + run / (run + 3) * change
        if step % _STEPS_BETWEEN_TESTS == 0:
            progress("Keeping the fit non-negative")
            moved, whole = (v @ (matrix @ v) for v in (current - tested, current - start))
            if moved <= _TOLERANCE**2 * abs(whole):
                return current
            tested = current
    warn(
        "The constrained fit had not settled. It has no negative value and keeps the mean, but "
        "may be rougher than asked for where it meets 0."
    )
    return current
