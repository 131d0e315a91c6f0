"""What a fit removed from the image, against what the noise can account for.

Three things are looked for: thin structures, blobs at a ladder of scales,
and places where far more was removed than there is noise. A blob is judged by the noise model and
by the residual's own spread, whichever is the stricter. So a large loss cannot hide itself, and a
noise model that is too high cannot hide a lesion.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import erf

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats, Ints, rms, sampled, sds_holding
from neurotpst.mesh.filters import blur, gaussian_matrices
from neurotpst.mesh.separable import along_axes
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.chance import CLEAR, chance_squares
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.compiled import elementwise, side_by_side
from neurotpst.runtime.messages import warn

# A repair costs a solve, so it takes more than a structure that is merely clear.
_WORTH_A_SOLVE = CLEAR + 1
# The voxels above this quantile of the widths are few, so their spread comes from their median.
_HEAVIEST = 0.97
# The SD of the first Gaussian that looks for blobs, in voxels of the thinned grid. Each further one
# is twice as wide. A filter loses nothing much wider than this share of its FWHM.
_FINEST = 0.9
_LOST_OF_FWHM = 0.45
# At some place or scale, the noise may be this many times what its model says.
_MODEL_ERROR = 1.5
# A thin structure is made of voxels whose finest detail is this many SDs. Noise gives a fortieth of
# all voxels as much, too few to join up. Their squares, less that one's, must add up to the second,
# beyond what one clear peak of the noise gives.
_THIN = 2.0
_LEAST_MASS = 120
# The SD, in voxels of the thinned grid, over which the residual's squares are pooled.
_POOLING = 2.0
# One count is this many SDs where there is a count in every hundredth voxel.
_LARGEST_COUNT = 10
# A loss of this many noise SDs is worth a warning.
_WELL_ABOVE = 2.5


@dataclass(frozen=True, eq=False)
class Structure:
    """The `scores` of a residual at a scale of `sd` mm, on a grid thinned by `strides`.

    They are in SDs of what chance gives. `height` is that of the highest, in the image's units.
    """

    scores: Floats
    sd: float
    strides: Ints
    height: float


def structures_in(
    voxels: Voxels, residual: Floats, noise: NoiseModel, fwhm: Floats | float, strides: Ints
) -> list[Structure]:
    """Find what a filter has lost of an image.

    Parameters
    ----------
    voxels : the mask
    residual : (n,) what the filter removed
    noise : the image's
    fwhm : the filter's in mm. A steered fit has one for each voxel, and removes most noise where
        that is greatest. A structure must stand clear of that too.
    strides : (3,) of the thinned grid on which wide structures are looked for

    Returns
    -------
    The structures, of which there are none if the residual could all be noise.
    """
    if not (noise.sd.all() and residual.any()):
        return []
    check = _Check(voxels, residual, noise, strides)
    return [*check.thin(), *check.blobs(fwhm), *check.excess()]


def faint_peaks(
    voxels: Voxels, values: Floats, noise: NoiseModel, fwhm: float, strides: Ints
) -> list[Structure]:
    """Blobs in the (n,) `values` that are clear of the noise, but not by far.

    Under smoothing of `fwhm` mm a fit can lose a third of one, which its residual is too noisy to
    show. So they are looked for beforehand.
    """
    if not noise.sd.all():
        return []
    rest = left_by_a_filter(voxels, values, 0.3 * fwhm / voxels.grid.voxel_size)
    # The finest scale that shows anything serves. Wider ones would add the flanks of plain things.
    if not (blobs := next(_Check(voxels, rest, noise, strides).blobs(fwhm), None)):
        return []
    clusters, count = ndimage.label(is_clear := blobs.scores > CLEAR, np.ones((3, 3, 3)))
    peaks = np.zeros(count + 1, np.float32)
    np.maximum.at(peaks, clusters[is_clear], blobs.scores[is_clear])
    is_faint = (peaks > _WORTH_A_SOLVE) & (peaks < 2 * _WORTH_A_SOLVE)
    return [replace(blobs, scores=blobs.scores * is_faint[clusters])] if is_faint.any() else []


def left_by_a_filter(voxels: Voxels, values: Floats, sds: Floats) -> Floats:
    """The (n,) residual of a Gaussian that is applied twice, and so as sharp as a spline."""
    known = ~np.isnan(values)
    rest = values - values[known].mean()
    for _ in range(2):
        rest = np.where(known, rest - voxels.local_means(rest, sds, known), 0)
    return np.asarray(rest)


def warn_if_blurred(lost: list[Structure], voxels: Voxels, level: Floats) -> None:
    """Tell the user of the highest structure that a linear fit has `lost`, if it matters."""
    worst = max(lost, key=lambda found: found.height, default=None)
    if worst is None or worst.height <= _WELL_ABOVE * rms(level):
        return
    index = np.unravel_index(worst.scores.argmax(), worst.scores.shape)
    place = voxels.grid.in_words(worst.strides * index)
    warn(
        f"A structure near {place} stands well above the noise, and was blurred. "
        "The default, adaptive fit keeps such detail."
    )


class _Check:
    """A residual as a volume, in SDs of the noise at each voxel."""

    def __init__(self, voxels: Voxels, residual: Floats, noise: NoiseModel, strides: Ints) -> None:
        self._voxels = voxels
        self._noise = noise
        self._strides = strides
        scores = elementwise(lambda r, sd: (r / sd).clip(-1e12, 1e12), residual, noise.sd)
        self._unit = float(noise.sd.mean())
        self._volume = voxels.volume(scores)
        sample = sampled(scores)
        self._thinned = tuple(slice(None, None, stride) for stride in strides)
        self._edge = float(np.median(strides * voxels.grid.voxel_size))
        # Counts come in jumps of one step of the values, and are as skewed. Rounding is not.
        skewness = abs(np.mean(sample**2 * sample)) / (np.mean(sample**2) or 1)
        self._jump = min(noise.step / self._unit, skewness, _LARGEST_COUNT)

    def thin(self) -> Iterator[Structure]:
        """Large clusters of one sign in the finest band, as a dimmed thread or sheet leaves."""
        spectrum = self._noise.spectrum
        sd = _FINEST * self._voxels.grid.voxel_size.min()
        band = self._volume - blur(self._volume, sd / self._voxels.grid.voxel_size)
        power = spectrum.power * np.square(1 - self._gains(sd))
        measured = np.median(np.abs(sampled(band[self._voxels.mask]))) / sds_holding(0.5)
        spread = max(np.sqrt(variance := np.vdot(spectrum.weights, power) + 1e-12), measured)
        least = self._bound(_THIN, spread, 1.0)
        n_alike = np.vdot(spectrum.weights, power**2) / variance**2
        scores = np.zeros(band.shape, np.float32)

        def mark(sign: int) -> None:
            # Under a wide filter the band holds little of the noise, and a loss must matter too.
            is_out = elementwise(
                lambda b, v: (sign * b > least) & (sign * v > 1), band, self._volume
            )
            places = np.flatnonzero(is_out)
            clusters = ndimage.label(is_out, np.ones((3, 3, 3)))[0].take(places)
            sizes = np.abs(band.take(places)) * (_THIN / least)
            masses = np.bincount(clusters, np.minimum(sizes, 2 * CLEAR) ** 2 - _THIN**2)
            is_large = masses[clusters] > _LEAST_MASS + n_alike * CLEAR**2
            scores.put(places, is_large * (CLEAR + sizes))

        side_by_side([partial(mark, sign) for sign in (1, -1)])
        if scores.any():
            height = float(np.abs(self._volume[scores > 0]).mean()) * self._unit
            yield Structure(scores, sd / 2, np.ones(3, int), height)

    def blobs(self, fwhm: Floats | float) -> Iterator[Structure]:
        """Peaks of the residual through Gaussians, up to a scale that a filter of `fwhm` keeps."""
        inside = self._voxels.mask[self._thinned]
        heavy = np.zeros(0, int)
        deviate = CLEAR
        if isinstance(fwhm, np.ndarray):
            widths = fwhm
            fwhm = float(np.quantile(sampled(fwhm), _HEAVIEST))
            is_heavy = self._voxels.mask.copy()
            is_heavy[self._voxels.mask] = widths >= fwhm
            heavy = np.flatnonzero(is_heavy[self._thinned])
            deviate = _WORTH_A_SOLVE
        sd = _FINEST * self._edge
        spectrum = self._noise.spectrum
        while True:
            sizes, peak = self._through(self._volume, sd)
            sample = sampled((sizes := np.abs(sizes))[inside])
            # From the quantile at two SDs, since a residual's tails are heavier than a Gaussian's.
            spread = np.quantile(sample, erf(np.sqrt(2))) / 2 + 1e-9 if len(sample) else np.inf
            if len(heavy):
                spread = max(spread, np.median(sizes.take(heavy)) / sds_holding(0.5))
            passed = np.vdot(spectrum.weights, spectrum.power * self._gains(sd) ** 2)
            spread = min(spread, _MODEL_ERROR * np.sqrt(passed))
            if (highest := float(sizes.max())) > (least := self._bound(deviate, spread, peak)):
                scores = sizes * np.float32(deviate / least)
                yield Structure(scores, sd, self._strides, highest * self._unit)
            if (sd := 2 * sd) > _LOST_OF_FWHM * fwhm:
                return

    def excess(self) -> Iterator[Structure]:
        """Places where the residual's mean square is more than the noise's, as over lost bars."""
        sd = _POOLING * self._edge
        spectrum = self._noise.spectrum
        squares, peak = self._through(np.minimum(np.square(self._volume), CLEAR**2), sd)
        # A Gaussian averages 2^1.5 / peak voxels, and the spectrum says how many act as one.
        n_terms = max(2**1.5 / peak / np.vdot(spectrum.weights, spectrum.power**2), 1)
        least = _MODEL_ERROR**2 * chance_squares(self._voxels.count, n_terms) / n_terms
        if (highest := float(squares.max())) > least:
            scores = squares * np.float32(CLEAR / least)
            yield Structure(scores, self._edge / 2, self._strides, np.sqrt(highest) * self._unit)

    def _bound(self, deviate: float, spread: float, peak: float) -> float:
        """What a weighted sum of noise stays under, by Bernstein's inequality.

        The sum has this `spread`, and its greatest weight is `peak`.
        """
        of_jumps = deviate**2 * self._jump * peak / 6
        return float(of_jumps + np.hypot(of_jumps, deviate * spread))

    def _through(self, volume: Floats, sd: float) -> tuple[Floats, float]:
        """The `volume` through a Gaussian of `sd` mm, thinned, and its greatest weight."""
        whole = gaussian_matrices(volume.shape, sd / self._voxels.grid.voxel_size)
        matrices = [matrix[rows] for matrix, rows in zip(whole, self._thinned, strict=True)]
        return along_axes(volume, matrices), float(np.prod([taps.max() for taps in matrices]))

    def _gains(self, sd: float) -> Floats:
        """Those of a Gaussian of `sd` mm, in the cells of the noise's spectrum."""
        frequencies = self._noise.spectrum.frequencies(self._voxels.grid.voxel_size)
        squares = np.square(frequencies).sum(axis=0)
        return np.asarray(np.exp(-2 * np.square(np.pi * sd) * (squares - squares.min())))
