"""A fit's standard errors, and how much wider an interval must be to hold the noise-free scan.

Let n be a draw of noise and Sn its fit. The fit's variance is E(Sn)². If the signal is as rough as
the penalty supposes, the variance and the squared bias add up to E(Sn·n) (Wahba, 1983).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.volume.atlas import Atlas

_TINY = 1e-100


class Regional(NamedTuple):
    """Second moments of the noise in an atlas's (r,) means. Those of independent fits add up.

    The result's mean has this `variance`, and covaries so `with_input` and `with_reference`. The
    input's mean has the `input_variance`, and covaries so with the input's mean in the reference.
    `allowance` is the squared error that an interval adds to the variance.
    """

    variance: Floats
    with_input: Floats
    with_reference: Floats
    input_variance: Floats
    input_with_reference: Floats
    allowance: Floats

    @classmethod
    def of(cls, after: Floats, before: Floats, reference_before: Floats, atlas: Atlas) -> Self:
        """From k draws' (r, k) means `after` the fit and `before` it, and the reference's."""
        pairs = (after, after), (after, before), (after, atlas.reference @ after)
        inputs = (before, before), (before, reference_before)
        moments = [np.mean(first * second, axis=1) for first, second in (*pairs, *inputs)]
        return cls._make([*moments, np.zeros(len(after))])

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
        shared = _rescaled(self.input_with_reference, self.input_variance, variance, atlas)
        return self._replace(input_variance=variance, input_with_reference=shared)

    def widened(self, factor: float) -> Self:
        """With the allowance that makes Wahba's error so many times as large."""
        return self._replace(allowance=(factor**2 - 1) * np.maximum(self.variance, self.with_input))

    @property
    def widening(self) -> Floats:
        """The (r,) factors by which the allowance raises Wahba's squared error."""
        wahba = np.fmax(self.variance, self.with_input)
        return np.asarray(1 + np.nan_to_num(self.allowance) / np.maximum(wahba, _TINY))

    def restored(self, slopes: Floats, crosstalk: Floats, atlas: Atlas) -> Self:
        """Once each mean has regained these (r,) `slopes` of the noise that the fit removed.

        The `crosstalk` is the variance that reaches it from elsewhere, over that of the same noise.
        Its squared error then runs from Wahba's to the input's variance.
        """
        of_input = np.where(slopes > 0, np.nan_to_num(self.input_variance), 0)
        with_input = np.nan_to_num(self.with_input)
        of_removed = np.maximum(of_input - 2 * with_input + self.variance, 0)
        gained = 2 * slopes * (with_input - self.variance) + (slopes**2 + crosstalk) * of_removed
        variance = np.abs(self.variance + gained)
        wahba = np.maximum(self.variance, with_input)
        squared_error = np.maximum(wahba + slopes * (of_input - wahba), variance)
        share = np.minimum(slopes, 1)
        of_fit = _rescaled(self.with_reference, self.variance, variance, atlas)
        of_scan = _rescaled(self.input_with_reference, self.input_variance, variance, atlas)
        return self._replace(
            variance=variance,
            with_reference=(1 - share) * of_fit + share * np.nan_to_num(of_scan),
            allowance=self.widening * squared_error - variance,
        )

    def with_allowance(self, atlas: Atlas) -> Self:
        """Return the moments of the whole error, which an interval rests on."""
        squared_error = self.variance + self.allowance
        shared = _rescaled(self.with_reference, self.variance, squared_error, atlas)
        return self._replace(variance=squared_error, with_reference=shared, allowance=0 * shared)


def _rescaled(shared: Floats, old: Floats, new: Floats, atlas: Atlas) -> Floats:
    """Return the covariances `shared` with the reference, once `old` variances become `new`."""
    factors = np.sqrt(new / np.maximum(old, _TINY))
    return np.asarray(shared * factors * (atlas.reference @ np.nan_to_num(factors)))


def se_of_ratios(
    ratios: Floats, reference: float, variance: Floats, shared: Floats, atlas: Atlas
) -> Floats:
    """Return the SE of the (r,) `ratios` of means to a `reference` mean, to first order.

    The means have this `variance`, and the covariance `shared` with the reference.
    """
    of_reference = atlas.reference @ np.nan_to_num(shared)
    squares = np.maximum(variance - 2 * ratios * shared + ratios**2 * of_reference, 0)
    return np.asarray(np.sqrt(squares * ~atlas.is_reference) / reference)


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
