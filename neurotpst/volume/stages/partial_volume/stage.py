"""The stage that undoes the spill in a scan, once that is denoised as it is."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.runtime.compiled import beside
from neurotpst.solve.protocol import BATCH
from neurotpst.volume.errors.bootstrap import Bootstrap
from neurotpst.volume.errors.propagation import ModelledMeans, Substitution
from neurotpst.volume.fits import Change, Fits, FrameFit, drained
from neurotpst.volume.frames import Frames
from neurotpst.volume.stages.interface import Stage
from neurotpst.volume.stages.partial_volume.correction import Correction
from neurotpst.volume.stages.partial_volume.size import check_size
from neurotpst.volume.stages.partial_volume.tissues import Tissues

# The uptake's share of a voxel's variance needs no more draws than this.
_DRAWS_FOR_VOXELS = 100
# Each of these costs a factorisation.
_DRAWS_TIED_ANEW = 8
# Voxels, blocks and a Gaussian are not the truth, so a correction errs by this share of itself.
_INEXACT = 0.03


class _OfNoise(NamedTuple):
    """What k draws of a frame's noise give: the (c, k) `uptake`, and the atlas's (r, k) `means`.

    `untied` are those means with no ties between labels. `adapted_and_fixed` are a few draws'
    means, with the ties following them and with those fixed.
    """

    uptake: Floats
    means: Floats
    untied: Floats
    adapted_and_fixed: tuple[Floats, Floats]


class PartialVolume(Stage):
    """By these `tissues`. They read the scan around the mask too, and so do the draws of noise.

    The `entries` say for the sidecar how the tissues were matched to the scan.
    """

    def __init__(
        self, tissues: Tissues, entries: dict[str, Any], bootstrap: Bootstrap | None
    ) -> None:
        self._tissues = tissues
        self._entries = entries
        self._bootstrap = bootstrap

    def prepare(self, frames: Frames) -> Frames:
        """Return the `frames` as they are, once the tissues are known to fit in memory."""
        check_size(self._tissues, len(frames.atlas.counts) if frames.atlas else 0)
        return frames

    def correct(self, fits: Fits, frames: Frames) -> Fits:
        """Return the corrected fits, with the regions' own uptake."""
        solved = partial(Correction.of, self._tissues, frames.atlas)
        denoised, correction = beside(lambda: list(fits.stream), solved)
        of_noise = _of_noise(denoised, correction, self._bootstrap) if self._bootstrap else []

        def corrected(number: int, fit: FrameFit) -> FrameFit:
            propagation = _substitution(number, of_noise[number], correction) if of_noise else None
            change = Change(correction.image(number, fit.fitted), propagation)
            return fit.changed(change, frames.atlas)

        entry = {
            "fwhm_mm": self._tissues.fwhm[frames.stored_axes],
            **self._entries,
            "n_compartments": len(correction.typical),
        }
        fits = fits.with_stream(map(corrected, range(frames.length), drained(denoised)), psf=entry)
        return replace(fits, revise_regions=lambda plain: plain._replace(means=correction.means[0]))


def _of_noise(fits: list[FrameFit], correction: Correction, bootstrap: Bootstrap) -> list[_OfNoise]:
    """The frames share the draws, which are correlated as the noisiest frame's noise is."""
    noisiest = int(np.argmax([fit.noise_sd.mean() if fit.noise else -1 for fit in fits]))
    if (noise := fits[noisiest].noise) is None:
        return []
    transfer = correction.transfer
    is_modelled = transfer.compartments.is_modelled
    in_mask = correction.tissues.mask[is_modelled]
    known = transfer.known[is_modelled.ravel()]
    summing = transfer.compartments.fractions[is_modelled.ravel()].T

    def at_level(fit: FrameFit, unit_draws: Floats) -> Floats:
        around = correction.noise_around * np.median(fit.noise_sd)
        levels = np.full(len(unit_draws), around, np.float32)
        levels[in_mask] = fit.noise_sd
        return np.asarray(unit_draws * (levels * known)[:, None])

    def means(uptake: Floats, draws: Floats) -> Floats:
        return correction.regionally.of(uptake, draws[in_mask]) if correction.atlas else uptake[:0]

    def of_draws(draws: Floats) -> tuple[Floats, Floats, Floats]:
        sums = summing @ draws
        uptake = correction.solve(sums)
        return uptake.astype(np.float32), means(uptake, draws), means(transfer.loose(sums), draws)

    batches = map(np.ascontiguousarray, bootstrap.unit_draws(noise, is_modelled))
    first = next(batches)
    # One frame tells how much the ties add.
    draws = at_level(fits[noisiest], first[:, :_DRAWS_TIED_ANEW])
    adapted = means(correction.uptake_tied_anew(noisiest, summing @ draws), draws)
    pair = adapted, of_draws(draws)[1]
    by_batch = [[of_draws(at_level(fit, unit)) for fit in fits] for unit in chain([first], batches)]
    of_frames = (map(np.hstack, zip(*batch, strict=True)) for batch in zip(*by_batch, strict=True))
    return [_OfNoise(uptake, tied, untied, pair) for uptake, tied, untied in of_frames]


def _substitution(frame: int, of_noise: _OfNoise, correction: Correction) -> Substitution:
    """The denoised scan's noise is that of GPm, which Pm's replaces, and a rest, which gains."""
    uptake = of_noise.uptake[:, :_DRAWS_FOR_VOXELS]

    def through(matrix: Any) -> Iterator[Floats]:
        for first in range(0, uptake.shape[1], BATCH):
            yield matrix @ uptake[:, first : first + BATCH]

    sharp = through(correction.sharp)
    blurred = through(correction.blurred)
    regional = None
    if correction.atlas:
        tied, untied, measured = (means[frame] for means in correction.means)
        inexact = _INEXACT * (tied - measured)
        draws = of_noise.means, of_noise.untied, of_noise.adapted_and_fixed
        regional = ModelledMeans(*draws, untied - tied, inexact)
    return Substitution(sharp, blurred, correction.gain, regional)
