"""A fit's standard errors, and how much wider an interval must be to hold the noise-free scan.

Let n be a draw of noise and Sn its fit. The fit's variance is E(Sn)². If the signal is as rough as
the penalty supposes, the variance and the squared bias add up to E(Sn·n) (Wahba, 1983).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.volume.atlas import Atlas


class Regional(NamedTuple):
    """Second moments of the noise in an atlas's (r,) means. Those of independent fits add up.

    The result's mean has this `variance`, and covaries so `with_input` and `with_reference`.
    `floor` is what was taken from it on purpose. `allowance` is the squared error that an interval
    adds because the noise's level is uncertain.
    """

    variance: Floats
    with_input: Floats
    with_reference: Floats
    input_variance: Floats
    floor: Floats
    allowance: Floats

    @classmethod
    def of(cls, after: Floats, before: Floats, atlas: Atlas) -> Self:
        """From the (r, k) means of draws of noise, `after` their fit and `before` it."""
        pairs = (after, after), (after, before), (after, atlas.reference @ after), (before, before)
        moments = [np.mean(first * second, axis=1) for first, second in pairs]
        return cls._make([*moments, *np.zeros((2, len(after)))])

    def plus(self, variance: Floats, atlas: Atlas) -> Self:
        """With a `variance` more, of which no region shares any with another."""
        shared = self.with_reference + atlas.reference * variance
        return self._replace(variance=self.variance + variance, with_reference=shared)

    def widened(self, factor: float) -> Self:
        """With the allowance that makes Wahba's error so many times as large."""
        return self._replace(allowance=(factor**2 - 1) * np.maximum(self.variance, self.with_input))

    def error(self, removed: Floats) -> Floats:
        """The RMS distance to the noise-free mean, given what the fit `removed` from the input's.

        Wahba's allowance holds on average over the mask, but grey matter is biased one way
        throughout. Stein's (1981) unbiased estimate sees that wherever it matters: in a large
        region, whose input mean is precise.
        """
        stein = (removed - self.floor) ** 2 - self.input_variance + 2 * self.with_input
        wahba = np.maximum(self.variance, self.with_input)
        return np.asarray(np.sqrt(np.fmax(wahba, stein) + self.allowance))

    def se_of_ratios(self, means: Floats, atlas: Atlas) -> Floats:
        """That of the `means` over the reference's, to first order."""
        reference, own = atlas.reference @ means, atlas.reference @ self.with_reference
        ratios = means / reference
        variance = self.variance - 2 * ratios * self.with_reference + ratios**2 * own
        return np.asarray(np.sqrt(np.maximum(variance, 0)) / reference)


@dataclass(frozen=True, eq=False)
class Errors:
    """The voxels' float32 (n,) `se`, and their `widening`: the RMS error over that."""

    se: Floats
    widening: Floats
    regional: Regional | None

    def with_se(self, se: Floats, atlas: Atlas | None) -> Self:
        """Once something as local as the fit has changed the voxels' SE.

        A region of one voxel changes as that voxel does, and in a large one the cause averages out.
        """
        regional = self.regional
        if atlas and regional:
            old, new = (atlas.means(np.square(each, dtype=float)) for each in (self.se, se))
            shares = regional.variance / np.where(old > 0, old, np.inf)
            regional = regional.plus(np.minimum(shares, 1) * shares * (new - old), atlas)
        return replace(self, se=se.astype(np.float32), regional=regional)
