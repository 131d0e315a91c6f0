"""The corrected fits of all frames, with their standard errors."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.bootstrap import batches
from neurotpst.runtime.compiled import side_by_side
from neurotpst.solve.protocol import BATCH
from neurotpst.volume.corrections.partial_volume.correction import Correction
from neurotpst.volume.errors.moments import Errors, Regional
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.request import Request

# The uptake's share of a voxel's variance needs no more draws than this.
_DRAWS_FOR_VOXELS = 100


def corrected_fits(
    fits: list[FrameFit], correction: Correction, request: Request
) -> Iterator[FrameFit]:
    """Yield the corrected `fits`, whose change joins their term. The list is emptied."""
    uptake, means = _of_noise(fits, correction, request)
    for number in range(len(fits)):
        fit = fits.pop(0)
        fitted, errors = correction.image(number, fit.fitted).astype(np.float32), fit.errors
        if errors:
            errors = _in_voxels(errors, uptake[number], correction)
            if request.atlas and (old := errors.regional):
                own = Regional.of(means[number], means[number], np.zeros(1), request.atlas)
                regional = old._replace(variance=own.variance, with_reference=own.with_reference)
                errors = replace(errors, regional=regional)
        term = fitted - fit.fitted + (0 if fit.term is None else fit.term)
        yield replace(fit, fitted=fitted, errors=errors, term=term)


def _of_noise(
    fits: list[FrameFit], correction: Correction, request: Request
) -> tuple[Floats, Floats]:
    """Return the (frames, c, draws) uptake and the (frames, r, draws) means that noise gives.

    The frames share the draws, which are correlated as the noisiest frame's noise is.
    """
    n_regions = len(request.atlas.counts) if request.atlas else 0
    uptake = np.zeros((len(fits), correction.sharp.shape[1], request.n_bootstrap), np.float32)
    means, done = np.zeros((len(fits), n_regions, request.n_bootstrap)), 0
    noise = max(fits, key=lambda fit: fit.noise_sd.mean() if fit.noise else -1).noise
    if noise is None:
        return uptake, means
    rng = np.random.default_rng([request.seed, 3])
    transfer, inside = correction.transfer, correction.tissues.mask.ravel()
    read = transfer.compartments.is_modelled.ravel()
    noise = replace(noise, mask=transfer.compartments.is_modelled, sd=np.ones(read.sum()))
    noise = noise.erring_high()
    summed, around = transfer.compartments.fractions[read].T, correction.noise_around
    for count in batches(request.n_bootstrap, BATCH):
        fields = np.array(side_by_side([partial(noise.draw, own) for own in rng.spawn(count)]))
        unit = np.ascontiguousarray((fields * noise.sd * transfer.known[read]).T, "f4")
        own, done = slice(done, done + count), done + count
        for frame, fit in enumerate(fits):
            levels = np.full(len(unit), around * np.median(fit.noise_sd), np.float32)
            levels[inside[read]] = fit.noise_sd
            draws = unit * levels[:, None]
            uptake[frame, :, own] = found = transfer.uptake(summed @ draws)
            if request.atlas:
                means[frame, :, own] = correction.regionally.of(found, draws[inside[read]])
    return uptake, means


def _in_voxels(errors: Errors, uptake: Floats, correction: Correction) -> Errors:
    """The denoised scan's noise is that of GPm, which Pm's replaces, and a rest, which gains."""
    draws = uptake[:, :_DRAWS_FOR_VOXELS]
    parts = np.array_split(draws, -(-draws.shape[1] // BATCH), axis=1)
    sharp, blurred = (
        sum(np.square(matrix @ part, dtype=float).sum(axis=1) for part in parts) / draws.shape[1]
        for matrix in (correction.sharp, correction.blurred)
    )
    variance, gains = np.square(errors.se, dtype=float), correction.gain**2
    own = sharp + gains * np.maximum(variance - blurred, 0)
    of_bias = gains * variance * (errors.widening**2 - 1)
    widening = np.sqrt(1 + of_bias / np.maximum(own, 1e-300))
    return Errors(np.sqrt(own).astype(np.float32), widening.astype(np.float32), errors.regional)
