"""The bootstrap of a volume's fit, linear or adaptive."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.estimate.bootstrap import batches
from neurotpst.mesh.filters import local_mean
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import side_by_side
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import BATCH
from neurotpst.volume.errors.moments import Errors, Regional
from neurotpst.volume.guide.model import Term
from neurotpst.volume.request import Request

# A draw that is steered or guided anew costs a whole fit, so there are few of them.
_WHOLE_DRAWS = 4
# The SD, in voxels of the network's grid, over which ratios from few draws are pooled.
_POOLING = 2.0


class Response(NamedTuple):
    """How a fit responds to noise.

    Attributes
    ----------
    of_noise : gives the same fit to (n, k) draws, of which `batch` are worth solving together
    steered_anew : gives a steered fit to its own values plus an (n,) draw, with the network rerun
    strides : (3,) those of the grid on which the network saw the image
    """

    of_noise: Callable[[Floats], Floats]
    batch: int = BATCH
    steered_anew: Callable[[Floats], Floats] | None = None
    strides: Ints | None = None


def bootstrap(
    values: Floats,
    fitted: Floats,
    response: Response,
    noise: NoiseModel,
    term: Term | None,
    request: Request,
    frame: int,
) -> Errors:
    """Return the errors of the fit to `values`, which is the (n,) `fitted` plus any `term`."""
    known, atlas = ~np.isnan(values), request.atlas
    rng = np.random.default_rng([request.seed, 1, frame])
    strides = noise.strides if response.strides is None else response.strides

    # Half of the allowance for an uncertain level goes into the SE, and half into intervals.
    widening = float(np.sqrt(noise.widening))
    drawn = noise.erring_high()
    level = drawn.sd.astype(np.float32)

    def draws(count: int) -> Floats:
        """Each has a generator of its own, so the threads make no difference."""
        fields = side_by_side([partial(drawn.draw, own) for own in rng.spawn(count)])
        return np.asarray(np.array(fields, np.float32) * level).T

    moments, regional = np.zeros((3, len(known))), np.zeros(1)
    for count in batches(request.n_bootstrap, response.batch):
        before = draws(count)
        after = response.of_noise(before)
        pairs = (after, after), (after, before), (before, before)
        for total, pair in zip(moments, pairs, strict=True):
            total += np.einsum("ij,ij->i", *pair, dtype=float)
        if atlas:
            means = atlas.means(after), *atlas.means_of(known[:, None], before)
            regional = regional + count * np.array(Regional.of(*means, atlas))
    variance, with_input, of_input = moments / request.n_bootstrap
    ratio = partial(_pooled_ratio, noise, _POOLING * strides)
    errors = Errors(
        np.sqrt(variance).astype(np.float32),
        np.sqrt(np.maximum(ratio(with_input * known, variance * known), 1)),
        Regional(*regional / request.n_bootstrap) if atlas else None,
    )

    def widened(errors: Errors, anew: Callable[[Floats], Floats]) -> Errors:
        """Both estimators see the same draws, so their ratio is steady where no spread would be."""
        count = min(request.n_bootstrap, _WHOLE_DRAWS)
        own, fits = draws(count), np.empty((len(known), count))
        for done, draw in enumerate(own.T):
            progress("Bootstrapping the adaptation", done, count)
            fits[:, done] = anew(draw)
        free, fixed = (each.var(axis=1, dtype=float) for each in (fits, response.of_noise(own)))
        return errors.with_se(errors.se * np.sqrt(ratio(free, fixed)), atlas)

    if response.steered_anew:
        errors = widened(errors, response.steered_anew)
    if term and term.share:
        errors = widened(errors, partial(_guided_anew, fitted, response, term))
    # Wahba's allowance supposes that the smoothing suits the scan. Stein's estimate needs no such
    # thing, but is steady only over the whole mask.
    removed = values - fitted - (term.values if term else 0)
    wahba = np.square(errors.se * errors.widening, dtype=float)[known].sum()
    stein = (removed**2 - of_input + 2 * with_input)[known].sum()
    excess = np.sqrt(max(stein / wahba, 1)) if wahba else 1
    if errors.regional:
        errors = replace(errors, regional=errors.regional.widened(widening))
    return replace(errors, widening=errors.widening * np.float32(excess * widening))


def _guided_anew(fitted: Floats, response: Response, term: Term, draw: Floats) -> Floats:
    """The fit to a `draw`, when the guide's weights follow it too."""
    change = term.guide.term(fitted + term.values + draw).values - term.values
    return np.asarray(change + response.of_noise((draw - change)[:, None])[:, 0])


def _pooled_ratio(noise: NoiseModel, sds: Floats, tops: Floats, bottoms: Floats) -> Floats:
    """The float32 (n,) ratio of local means, which is 1 where both vanish."""
    volume, means = np.zeros(noise.mask.shape, np.float32), []
    for values in (tops, bottoms):
        volume[noise.mask] = values / (bottoms.mean() or 1)
        means.append(local_mean(volume, noise.mask, sds)[noise.mask] + np.float32(1e-6))
    return np.asarray(means[0] / means[1])
