"""Removing the floor of magnitude MRI, by the method of moments (Koay and Basser, 2006).

A fit estimates the mean of the magnitude, and the noise model its SD. With N coils both are known
functions of the signal and of σ, the SD of each channel's noise. Near the floor a larger σ and a
weaker signal give about the same two, so σ is taken from where the signal is strong: it is one
smooth map, for all tissues and all frames.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.filters import blur
from neurotpst.mesh.voxels import Voxels
from neurotpst.runtime.messages import warn
from neurotpst.volume.errors.propagation import Pointwise
from neurotpst.volume.fits import Change, Fits, FrameFit, drained
from neurotpst.volume.frames import Evidence, Frames
from neurotpst.volume.stages.interface import Stage

_ROUNDS = 8
# σ is found on a grid that is thinned by this stride, through a Gaussian of that SD in its voxels.
_STRIDE = 2
_POOLING = 3.0
# A place leans to the whole image's σ as if that had this share of a bright place's information.
_PRIOR = 0.25
# A frame whose σ is off from the others' by more than this factor was scaled or averaged otherwise.
_MAX_FRAME_RATIO = 1.3
# The number of coils is contradicted if this share of values lies under that share of the floor.
_SHARE_UNDER = 0.05
_FAR_UNDER = 0.65


class _Moments(NamedTuple):
    """For rising signals and σ = 1: the magnitude's `means`, and their squares less the signals'.

    `log_sds` are those of the magnitude. `slopes` are their derivatives by log σ at a fixed mean.
    """

    means: Floats
    lifts: Floats
    log_sds: Floats
    slopes: Floats


@dataclass(frozen=True)
class RicianFloor(Stage):
    """For the magnitude of so many coils. A level that is stated with the frames is σ."""

    n_coils: float

    def prepare(self, frames: Frames) -> Frames:
        """Return the `frames`, in which a stated σ has become the magnitude's SD. That is lower."""
        moments = _moments(self.n_coils)

        def read() -> Iterator[tuple[Floats, Evidence]]:
            for values, evidence in frames.read():
                if (sigma := evidence.sd) is not None:
                    # From thrice the floor on the two are alike. A missing voxel counts as that.
                    ratios = np.fmin(values / sigma, 3 * moments.means[0])
                    ratios = frames.voxels.local_means(ratios, 1.0)
                    sd = sigma * np.exp(np.interp(ratios, moments.means, moments.log_sds))
                    evidence = evidence._replace(sd=sd)
                yield values, evidence

        return replace(frames, read=read)

    def correct(self, fits: Fits, frames: Frames) -> Fits:
        """Return the fits of the signal itself."""
        moments = _moments(self.n_coils)
        of_magnitudes = list(fits.stream)
        stated = [evidence.sd for _, evidence in frames.read()]
        sigmas: Iterable[Floats | None] = stated
        if stated[0] is None:
            sigmas = _estimated_sigmas(of_magnitudes, frames.voxels, moments)
        pairs = zip(drained(of_magnitudes), sigmas, strict=True)
        return fits.with_stream(
            fit if sigma is None else fit.changed(_change(fit, sigma, moments), frames.atlas)
            for fit, sigma in pairs
        )


def _estimated_sigmas(
    fits: list[FrameFit], voxels: Voxels, moments: _Moments
) -> Iterator[Floats | None]:
    """Each frame's (n,) σ, or None if it has no noise."""
    has_noise = [bool(fit.noise_sd.all()) for fit in fits]
    sigmas = (
        _sigmas(list(compress(fits, has_noise)), voxels, moments) if any(has_noise) else iter(())
    )
    return (next(sigmas) if is_noisy else None for is_noisy in has_noise)


def _sigmas(fits: list[FrameFit], voxels: Voxels, moments: _Moments) -> Iterator[Floats]:
    """Each frame's (n,) σ, by Gauss–Newton steps on the log of the magnitude's SD."""
    cells = tuple((np.argwhere(voxels.mask) // _STRIDE).T)
    shape = tuple(-(-np.array(voxels.grid.shape) // _STRIDE))
    _, sample, cell_of = np.unique(
        np.ravel_multi_index(cells, shape), return_index=True, return_inverse=True
    )
    places: tuple[Ints, ...] = tuple(axis[sample] for axis in cells)
    means = np.array([fit.fitted[sample] for fit in fits], float)
    log_sds = np.log([fit.noise_sd[sample] for fit in fits], dtype=float)
    _check_floor(means / np.exp(log_sds), moments)

    def pooled(values: Floats) -> Floats:
        volume = np.zeros(shape, np.float32)
        volume[places] = values
        return np.asarray(blur(volume, _POOLING)[places])

    cover = pooled(np.ones(len(sample)))
    overall = np.median(log_sds)
    of_frames = np.zeros((len(fits), 1))
    local = np.zeros(len(sample))
    for _ in range(_ROUNDS):
        logs = overall + of_frames + local
        ratios = means / np.exp(logs)
        # A reading that is far off counts for no more than one that is a little off.
        misses = np.clip(log_sds - logs - np.interp(ratios, moments.means, moments.log_sds), -1, 1)
        slopes = np.interp(ratios, moments.means, moments.slopes)
        information = slopes**2 + 1e-3
        scores = (slopes + 1e-3) * misses
        read_alone = of_frames + (scores.sum(axis=1) / information.sum(axis=1))[:, None]
        # A frame near the floor must miss by more, since it tells less.
        is_apart = np.abs(read_alone - np.median(read_alone)) * slopes.mean(axis=1)[
            :, None
        ] > np.log(_MAX_FRAME_RATIO)
        moved = read_alone * is_apart - of_frames
        of_frames = read_alone * is_apart
        scores = (scores + information * (local - moved)).sum(axis=0)
        information = information.sum(axis=0)
        overall += (step := scores.sum() / information.sum())
        prior = _PRIOR * cover * information.max()
        local = pooled(scores - step * information) / (pooled(information) + prior)
    return (np.exp(overall + of_frame + local)[cell_of] for of_frame in of_frames)


def _check_floor(ratios: Floats, moments: _Moments) -> None:
    """Warn if the `ratios` of the fit to the noise's SD cannot be those of such magnitudes."""
    least = moments.means[0] / np.exp(moments.log_sds[0])
    low = float(np.quantile(ratios, _SHARE_UNDER))
    if np.mean(ratios < -1) > 0.01:
        warn("The image is partly negative, so it is no magnitude image. Leave out --rician.")
    # Pure noise of N coils has a mean of about 2√N SDs.
    elif low < _FAR_UNDER * least and least > 2:
        warn(
            "Many values lie far under the floor that so many coils would give, and became 0. The "
            f"image allows an effective number of about {max(low**2 / 4, 1):.0f} at most, which is "
            "often far below the array's. Give that to --rician."
        )


def _change(fit: FrameFit, sigma: Floats, moments: _Moments) -> Change:
    def signal(magnitudes: Floats) -> Floats:
        ratios = np.maximum(magnitudes / sigma, 0)
        squares = ratios**2 - np.interp(ratios, moments.means, moments.lifts)
        return np.asarray(sigma * np.sqrt(np.maximum(squares, 0)), np.float32)

    floor = moments.means[0] * sigma
    return Change(signal(fit.fitted), Pointwise(signal, fit.fitted, floor))


@cache
def _moments(n_coils: float) -> _Moments:
    squares = np.r_[0, np.geomspace(1e-2, 1e3 * n_coils, 400)]
    # This sum is ₁F₁(−½; N; −x), which SciPy gives as infinite in a band of x from 50 coils on.
    x = squares / 2
    series = special.hyp1f1(0.5, n_coils, -x) + x / n_coils * special.hyp1f1(0.5, n_coils + 1, -x)
    means = np.sqrt(2) * special.poch(n_coils, 0.5) * series
    log_sds = np.log(2 * n_coils + squares - means**2) / 2
    slopes = np.clip(1 - np.gradient(log_sds, np.log(means)), 0, 1)
    return _Moments(means, means**2 - squares, log_sds, slopes)
