"""The bootstrap: all draws of noise are made here, and a fit's errors follow from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.estimate.bootstrap import batches
from neurotpst.mesh.filters import local_mean
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import side_by_side
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import BATCH
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.doubt import erring_high, widening_of_intervals
from neurotpst.volume.errors.moments import Errors, Regional

# A draw for which the fit adapts anew costs a whole fit, so there are few of them.
_WHOLE_DRAWS = 4
# The SD, in voxels of the network's grid, over which ratios from few draws are pooled.
_POOLING = 2.0
# Each use of draws has a stream of random numbers to itself.
_OF_A_FIT = 1
_OF_A_REGRESSION = 2
_OF_A_STAGE = 3


class Response(NamedTuple):
    """How a fit responds to noise.

    Attributes
    ----------
    of_noise : gives the same fit to (n, k) draws, of which `batch` are worth solving together
    adapted : for each part that follows the data: the fit to an (n,) draw, with that part redone
    strides : (3,) those of the grid on which the network saw the image
    """

    of_noise: Callable[[Floats], Floats]
    batch: int = BATCH
    adapted: tuple[Callable[[Floats], Floats], ...] = ()
    strides: Ints | None = None

    def keeping(self, shares: Floats) -> Self:
        """Return that of the fit with these (n,) `shares` of what it removed put back."""

        def of_noise(draws: Floats) -> Floats:
            fits = self.of_noise(draws)
            return np.asarray(fits + shares[:, None] * (draws - fits))

        def adapted(refit: Callable[[Floats], Floats], draw: Floats) -> Floats:
            return np.asarray((1 - shares) * refit(draw) + shares * draw)

        parts = tuple(partial(adapted, refit) for refit in self.adapted)
        return self._replace(of_noise=of_noise, adapted=parts)

    def with_term(self, fitted: Floats, term: Floats, refitted: Callable[[Floats], Floats]) -> Self:
        """Return that of the (n,) `fitted` values plus a `term`, which is `refitted` to a draw."""

        def adapted(draw: Floats) -> Floats:
            change = refitted(fitted + term + draw) - term
            return np.asarray(change + self.of_noise((draw - change)[:, None])[:, 0])

        return self._replace(adapted=(*self.adapted, adapted))


@dataclass(frozen=True)
class Bootstrap:
    """`n_draws` of noise, from this `seed`."""

    n_draws: int
    seed: int

    def of_fit(
        self,
        response: Response,
        removed: Floats,
        noise: NoiseModel,
        atlas: Atlas | None,
        frame: int,
    ) -> Errors:
        """Pass draws of noise through a fit.

        Parameters
        ----------
        response : what the fit makes of them
        removed : (n,) what it took from the image, NaN where that is missing
        noise : the image's
        atlas : the regions whose means get errors too
        frame : the image's number, so that each has draws of its own

        Returns
        -------
        The errors of the voxels and of the regions.
        """
        known = ~np.isnan(removed)
        draw = _Draws(noise, np.random.default_rng([self.seed, _OF_A_FIT, frame]))
        moments = _RunningMoments(known, atlas)
        for count in batches(self.n_draws, response.batch):
            draws = draw(count)
            moments.add(draws, response.of_noise(draws))
        variance, with_input, of_input = moments.of_voxels

        strides = noise.strides if response.strides is None else response.strides
        ratio = partial(_pooled_ratio, noise.mask, _POOLING * strides)
        se = np.sqrt(variance).astype(np.float32)
        widening = np.sqrt(np.maximum(ratio(with_input * known, variance * known), 1))
        errors = Errors(se, widening, moments.of_regions)
        for refit in response.adapted:
            # Both fits see the same draws, so their ratio is steady where no spread would be.
            draws = draw(min(self.n_draws, _WHOLE_DRAWS))
            free = _refitted(refit, draws).var(axis=1, dtype=float)
            fixed = response.of_noise(draws).var(axis=1, dtype=float)
            errors = errors.with_se(errors.se * np.sqrt(ratio(free, fixed)), atlas)

        # Wahba's allowance supposes that the smoothing suits the scan. Stein's estimate needs no
        # such thing, but is steady only over the whole mask.
        wahba = np.square(errors.se * errors.widening, dtype=float)[known].sum()
        stein = (removed**2 - of_input + 2 * with_input)[known].sum()
        excess = np.sqrt(max(stein / wahba, 1)) if wahba else 1
        doubt = widening_of_intervals(noise)
        regional = errors.regional and errors.regional.widened(doubt)
        return Errors(errors.se, errors.widening * np.float32(excess * doubt), regional)

    def of_regression(self, images: Floats, noise: NoiseModel, atlas: Atlas | None) -> Errors:
        """Return the errors of the `noise`'s regression on a constant and on (n, k) `images`."""
        rng = np.random.default_rng([self.seed, _OF_A_REGRESSION])
        basis = np.linalg.qr(np.column_stack([np.ones(len(images)), images]))[0]
        draws = (noise.sd * noise.draw(rng) for _ in range(self.n_draws))
        weights = np.transpose([draw @ basis for draw in draws])
        se = np.sqrt(basis**2 @ np.mean(weights**2, axis=1))
        regional = None
        if atlas:
            means = atlas.means(basis) @ weights
            regional = Regional.of(means, means, atlas.reference @ means, atlas)
        return Errors(se, np.ones(len(se), np.float32), regional)

    def unit_draws(self, noise: NoiseModel, mask: Bools) -> Iterator[Floats]:
        """Yield (m, k) batches of draws on another `mask`, correlated as `noise` is, at level 1."""
        noise = replace(noise, mask=mask, sd=np.ones(np.count_nonzero(mask)))
        draw = _Draws(noise, np.random.default_rng([self.seed, _OF_A_STAGE]))
        return map(draw, batches(self.n_draws))


class _Draws:
    """Makes (n, k) draws of the `noise`. Each has a generator of its own, whatever the threads."""

    def __init__(self, noise: NoiseModel, rng: np.random.Generator) -> None:
        self._noise = erring_high(noise)
        self._level = self._noise.sd.astype(np.float32)
        self._rng = rng

    def __call__(self, count: int) -> Floats:
        fields = side_by_side([partial(self._noise.draw, rng) for rng in self._rng.spawn(count)])
        return np.asarray(np.array(fields, np.float32) * self._level).T


class _RunningMoments:
    """Running second moments of draws and of their fits, at voxels and in the `atlas`'s regions."""

    def __init__(self, known: Bools, atlas: Atlas | None) -> None:
        self._known = known
        self._atlas = atlas
        self._count = 0
        self._voxels = np.zeros((3, len(known)))
        self._regions = np.zeros(1)

    def add(self, draws: Floats, fits: Floats) -> None:
        """Count (n, k) `draws` and their `fits`."""
        pairs = (fits, fits), (fits, draws), (draws, draws)
        for total, pair in zip(self._voxels, pairs, strict=True):
            total += np.einsum("ij,ij->i", *pair, dtype=float)
        self._count += draws.shape[1]
        if atlas := self._atlas:
            means = atlas.means(fits), *atlas.means_of(self._known[:, None], draws)
            self._regions = self._regions + draws.shape[1] * np.array(Regional.of(*means, atlas))

    @property
    def of_voxels(self) -> Floats:
        """(3, n): the fits' variance, their covariance with the draws, and the draws' variance."""
        return self._voxels / self._count

    @property
    def of_regions(self) -> Regional | None:
        """None without an atlas."""
        return Regional(*self._regions / self._count) if self._atlas else None


def _refitted(refit: Callable[[Floats], Floats], draws: Floats) -> Floats:
    fits = np.empty(draws.shape)
    for number, draw in enumerate(draws.T):
        progress("Bootstrapping the adaptation", number, draws.shape[1])
        fits[:, number] = refit(draw)
    return fits


def _pooled_ratio(mask: Bools, sds: Floats, numerators: Floats, denominators: Floats) -> Floats:
    """The float32 (n,) ratio of local means, which is 1 where both vanish."""
    volume = np.zeros(mask.shape, np.float32)
    means = []
    for values in (numerators, denominators):
        volume[mask] = values / (denominators.mean() or 1)
        means.append(local_mean(volume, mask, sds)[mask] + np.float32(1e-6))
    return np.asarray(means[0] / means[1])
