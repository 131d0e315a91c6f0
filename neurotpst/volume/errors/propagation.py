"""How errors follow from what a stage says that it does to the noise.

A stage picks one of these kinds of change and fills it in. None of them knows a stage.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.moments import Errors, Regional


class Propagation(Protocol):
    """What a change to a fit does to its noise."""

    def applied(self, errors: Errors, noise_sd: Floats, atlas: Atlas | None) -> Errors:
        """Return the `errors` after the change. The input's noise has this (n,) `noise_sd`."""


class Bypass(NamedTuple):
    """At the voxels with these numbers, the result is the input itself."""

    voxels: Ints

    def applied(self, errors: Errors, noise_sd: Floats, atlas: Atlas | None) -> Errors:
        """Return the `errors` with the input's own there."""
        se = errors.se.copy()
        se[self.voxels] = noise_sd[self.voxels]
        return errors.with_se(se, atlas)


class Pointwise(NamedTuple):
    """Each of the (n,) `values` goes through a rising `function`, which is flat up to `lowest`."""

    function: Callable[[Floats], Floats]
    values: Floats
    lowest: Floats

    def applied(self, errors: Errors, noise_sd: Floats, atlas: Atlas | None) -> Errors:
        """Return the `errors` by a secant over two SEs, since the slope may be infinite."""
        low = np.maximum(self.values - errors.se, self.lowest)
        rise = self.function(low + 2 * errors.se) - self.function(low)
        return errors.with_se(rise / 2, atlas)


class Interpolation(NamedTuple):
    """The fit goes to n finer voxels, and some of their own noise is added to it.

    Attributes
    ----------
    spread : takes a smooth map to the finer voxels
    reached : (n,) those that get the fit. The others keep the input.
    added_share : (n,) the SD of the noise that is added, over that of the input
    """

    spread: Callable[[Floats], Floats]
    reached: Bools
    added_share: Floats

    def applied(self, errors: Errors, noise_sd: Floats, atlas: Atlas | None) -> Errors:
        """Return the `errors` on the finer voxels, where `noise_sd` lies too."""
        se = np.hypot(self.spread(errors.se), self.added_share * noise_sd)
        se = np.where(self.reached, se, noise_sd)
        return Errors(se, self.spread(errors.widening), errors.regional)


class ModelledMeans(NamedTuple):
    """The atlas's means come from a penalised model of the input.

    Attributes
    ----------
    of_draws, unpenalised : (r, k) what draws of noise give of them, with the penalty and without
    adapted_and_fixed : the same for a few draws, with the model's weights following them and not
    removed : (r,) what the penalty took from the input's own
    inexact : (r,) the error that the model would make without noise
    """

    of_draws: Floats
    unpenalised: Floats
    adapted_and_fixed: tuple[Floats, Floats]
    removed: Floats
    inexact: Floats

    def applied(self, errors: Regional, atlas: Atlas) -> Regional:
        """Return the regions' `errors`. The penalty's bias is the larger of Wahba's and Stein's."""
        # Both see the same draws, so their ratio is steady where no spread would be.
        adapted, fixed = (np.linalg.norm(means, axis=1) for means in self.adapted_and_fixed)
        means = self.of_draws * (adapted / np.where(fixed > 0, fixed, 1))[:, None]
        drawn = Regional.of(means, self.unpenalised, np.zeros(1), atlas)
        stein = self.removed**2 - drawn.input_variance + 2 * drawn.with_input
        squared_error = np.max([drawn.variance, drawn.with_input, stein], axis=0) * errors.widening
        return errors._replace(
            variance=drawn.variance,
            with_reference=drawn.with_reference,
            allowance=squared_error + self.inexact**2 - drawn.variance,
        )


class Substitution(NamedTuple):
    """A model is fitted to the input. One part of the fit gives way to another, and the rest gains.

    Attributes
    ----------
    added, removed : what some draws of noise give of those two parts, in (n, k) batches
    gain : (n,) the factors on the rest
    regional : the atlas's means, which come from the model
    """

    added: Iterable[Floats]
    removed: Iterable[Floats]
    gain: Floats
    regional: ModelledMeans | None

    def applied(self, errors: Errors, noise_sd: Floats, atlas: Atlas | None) -> Errors:
        """Return the `errors`, with the rest taken to be independent of the model."""
        before = np.square(errors.se, dtype=float)
        rest = np.maximum(before - _variance(self.removed), 0)
        variance = _variance(self.added) + self.gain**2 * rest
        squared_bias = self.gain**2 * before * (errors.widening**2 - 1)
        widening = np.sqrt(1 + squared_bias / np.maximum(variance, 1e-300))
        regional = errors.regional
        if atlas and regional and self.regional:
            regional = self.regional.applied(regional, atlas)
        return Errors(np.sqrt(variance).astype(np.float32), widening.astype(np.float32), regional)


class Restoration(NamedTuple):
    """The means of an atlas's m parts regain some of what the fit removed. No voxel changes.

    The (m,) `slopes` and `crosstalk` are as `Regional.restored` has them.
    """

    slopes: Floats
    crosstalk: Floats

    def applied(self, errors: Regional, atlas: Atlas) -> Regional:
        """Return the regions' `errors`.

        Like parts regain what they lost in common, so a union of many is as noisy as the input.
        """
        alone = atlas.weights.power(2).sum(axis=1)
        slopes = 1 - alone * (1 - atlas.weights @ self.slopes)
        return errors.restored(slopes, alone * (atlas.weights @ self.crosstalk), atlas)


def _variance(batches: Iterable[Floats]) -> Floats:
    squares = np.zeros(())
    count = 0
    for batch in batches:
        squares = squares + np.square(batch, dtype=float).sum(axis=1)
        count += batch.shape[1]
    return np.asarray(squares / count)
