"""The bootstrap: the errors of a fit, from what it makes of draws of noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.bootstrap import batches
from neurotpst.mesh.filters import local_mean
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.doubt import widening_of_intervals
from neurotpst.volume.errors.draws import Draws
from neurotpst.volume.errors.moments import Errors, Regional
from neurotpst.volume.errors.response import Filter, Response
from neurotpst.volume.errors.sampling import DrawnFits

# The SDs, in voxels of the network's grid, over which ratios from few draws are pooled: of fits
# that adapt anew to fixed ones, and of full fits to rough ones.
_POOLING = 2.0
_POOLING_OF_FINISHED = 1.0
# Each use of draws has a stream of random numbers to itself.
_OF_A_FIT = 1
_OF_A_REGRESSION = 2
_OF_A_STAGE = 3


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
        draws = Draws(noise, self.n_draws, np.random.default_rng([self.seed, _OF_A_FIT, frame]))
        strides = noise.strides if response.strides is None else response.strides
        ratio = partial(_pooled_ratio, noise.mask, _POOLING * strides)
        drawn = DrawnFits(draws.take, self.n_draws, response, known, atlas)
        moments = drawn.moments(partial(_pooled_ratio, noise.mask, _POOLING_OF_FINISHED * strides))
        variance, with_input, of_input = moments.of_voxels
        widening = np.sqrt(np.maximum(ratio(with_input * known, variance * known), 1))
        errors = Errors(moments.unpooled_se, widening, moments.of_regions)
        errors = errors.with_se(np.sqrt(variance), atlas)
        for refit in response.adapted:
            # Both fits see the same draws, so their ratio is steady where no spread would be.
            free = _refitted(refit, drawn.draws).var(axis=1, dtype=float)
            fixed = drawn.fits.var(axis=1, dtype=float)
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
        draws = Draws(noise, self.n_draws, np.random.default_rng([self.seed, _OF_A_STAGE]))
        return map(draws.take, batches(self.n_draws))


def _refitted(refit: Filter, draws: Floats) -> Floats:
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
