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

    The result's mean has this `variance`, and covaries so `with_input` and `with_reference`. The
    input's mean has the `input_variance`, and covaries so with the input's mean in the reference.
    `floor` is what was taken from it on purpose. `allowance` is the squared error that an interval
    adds because the noise's level is uncertain.
    """

    variance: Floats
    with_input: Floats
    with_reference: Floats
    input_variance: Floats
    input_with_reference: Floats
    floor: Floats
    allowance: Floats

    @classmethod
    def of(cls, after: Floats, before: Floats, reference_before: Floats, atlas: Atlas) -> Self:
        """From k draws' (r, k) means `after` the fit and `before` it, and the reference's."""
        pairs = (after, after), (after, before), (after, atlas.reference @ after)
        inputs = (before, before), (before, reference_before)
        moments = [np.mean(first * second, axis=1) for first, second in (*pairs, *inputs)]
        return cls._make([*moments, *np.zeros((2, len(after)))])

    def plus(self, variance: Floats, atlas: Atlas) -> Self:
        """With a `variance` more in each of the atlas's parts, which shares none with another."""
        of_parts, reference = (
            of_regions[: atlas.weights.shape[1]] for of_regions in (variance, atlas.reference)
        )
        return self._replace(
            variance=self.variance + atlas.weights.power(2) @ of_parts,
            with_reference=self.with_reference + atlas.weights @ (reference * of_parts),
        )

    def with_input_variance(self, variance: Floats, atlas: Atlas) -> Self:
        """With this `variance` of the input's means, and the correlations that they had."""
        factors = np.sqrt(variance / np.maximum(self.input_variance, 1e-30))
        shared = self.input_with_reference * factors * (atlas.reference @ np.nan_to_num(factors))
        return self._replace(input_variance=variance, input_with_reference=shared)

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


def se_of_ratios(
    ratios: Floats, reference: float, variance: Floats, shared: Floats, atlas: Atlas
) -> Floats:
    """Return the SE of the (r,) `ratios` of means to a `reference` mean, to first order.

    The means have this `variance`, and the covariance `shared` with the reference.
    """
    of_reference = atlas.reference @ np.nan_to_num(shared)
    return np.asarray(
        np.sqrt(np.maximum(variance - 2 * ratios * shared + ratios**2 * of_reference, 0))
        / reference
    )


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
            old, new = (atlas.means(np.square(sds, dtype=float)) for sds in (self.se, se))
            shares = regional.variance / np.where(old > 0, old, np.inf)
            regional = regional.plus(np.minimum(shares, 1) * shares * (new - old), atlas)
        return replace(self, se=se.astype(np.float32), regional=regional)
