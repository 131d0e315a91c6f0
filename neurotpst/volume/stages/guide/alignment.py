"""The blur and the shift that make the guide's detail most like the image's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.separable import along_axes
from neurotpst.runtime.compiled import in_parallel
from neurotpst.volume.stages.guide.detail import Neighbourhood, whitened, without_extremes

# In voxels², about the blur of PET.
_FIRST_VARIANCE = 1.5
# In `Alignment.strides`: a finite difference, and a step too small to go on after.
_NUDGE = 0.02
_SETTLED = 0.15


class Alignment(NamedTuple):
    """A Gaussian blur of (3,) `variances` and a (3,) `shift`, in voxels along each axis."""

    variances: Floats
    shift: Floats

    @property
    def strides(self) -> Floats:
        """(2, 3): the changes over which the guide stays roughly linear."""
        return np.array([np.maximum(self.variances, 1), np.ones(3)])

    def distance(self, other: "Alignment") -> float:
        """The largest difference, in `strides`."""
        return float(np.abs(np.subtract(other, self) / self.strides).max())

    def applied(self, volume: Floats, mask: Bools) -> Floats:
        """The (n,) values on `mask` of a `volume` that has an even margin around the mask's box."""
        matrices = []
        for wide, length, variance, shift in zip(volume.shape, mask.shape, *self, strict=True):
            # Mirrored, so that the two ends do not meet.
            angles = 2 * np.pi * fft.rfftfreq(2 * wide)
            taps = fft.irfft(np.exp(-0.5 * variance * angles**2 - 1j * angles * shift))
            rows = np.arange(length)[:, None] + (wide - length) // 2
            columns = np.arange(wide)
            matrix = taps[rows - columns] + taps[(rows + columns + 1) % len(taps)]
            matrices.append(np.where(np.abs(matrix) < 1e-9, 0, matrix))
        return np.asarray(along_axes(volume, matrices)[mask])


def align(
    hats: Floats, values: Floats, near: Neighbourhood, reach: Ints
) -> tuple[Alignment, float]:
    """Fit the (k, x, y, z) `hats` to `values` on the mask of `near`, within (3,) `reach` voxels.

    Also returns what they explain where they stand, over what they explain when moved.
    """

    def detail(volume: Floats, how: Alignment) -> Floats:
        return near.detail(how.applied(volume, near.mask))

    image = without_extremes(near.detail(values))
    start = Alignment(np.full(3, _FIRST_VARIANCE), np.zeros(3))
    details = np.array(in_parallel(detail, list(hats), start))
    whitening = whitened(details)
    if not (len(whitening) and image.any()):
        return start, 1.0
    shift, amounts = _best_whole_shift(image, whitening @ details, near.mask, reach)
    likeness = partial(detail, np.tensordot(amounts @ whitening, hats, 1))
    found = _refined(start._replace(shift=shift), image, likeness, reach)

    def explained(shift: Floats) -> float:
        guide = likeness(found._replace(shift=shift))
        return max(float(image @ guide), 0) ** 2 / (float(guide @ guide) or 1)

    unmoved, moved = in_parallel(explained, [start.shift, found.shift])
    return found, unmoved / moved if moved else 1.0


def _best_whole_shift(
    image: Floats, rows: Floats, mask: Bools, reach: Ints
) -> tuple[Floats, Floats]:
    """Regress on (j, n) orthonormal `rows` at every shift: the best, and its (j,) coefficients."""
    shape = [fft.next_fast_len(int(n), real=True) for n in mask.shape + reach]
    lags = np.ix_(*(np.arange(-most, most + 1) for most in reach))

    def spectrum(vector: Floats) -> Floats:
        volume = np.zeros(mask.shape, np.float32)
        volume[mask] = vector
        return np.asarray(fft.rfftn(volume, shape))

    def matches(row: Floats, target: Floats) -> Floats:
        return np.asarray(fft.irfftn(target * spectrum(row).conj(), shape)[lags])

    amounts = np.stack(in_parallel(matches, list(rows), spectrum(image)), axis=-1)
    best = np.unravel_index(np.argmax((amounts**2).sum(axis=-1)), amounts.shape[:3])
    return np.asarray(best - reach, float), amounts[best]


def _refined(
    start: Alignment, image: Floats, likeness: Callable[[Alignment], Floats], reach: Ints
) -> Alignment:
    """Gauss–Newton steps that fit the `image` by a multiple of the `likeness`."""
    found = start
    nudges = _NUDGE * np.eye(7, 6, -1).reshape(7, 2, 3)
    lows = [0 * reach, -reach]
    highs = [reach**2, reach]
    # A step is at most a stride, so this many can cross the whole reach and settle.
    for _ in range(2 * reach.max()):
        nudged = [Alignment(*np.add(found, nudge * found.strides)) for nudge in nudges]
        rows = np.array(in_parallel(likeness, nudged))
        rows[1:] = (rows[1:] - rows[0]) / _NUDGE
        whitening = whitened(rows)
        amounts = whitening @ (rows @ image) @ whitening
        if amounts[0] <= 0:
            break
        step = found.strides * np.clip(amounts[1:].reshape(2, 3) / amounts[0], -1, 1)
        earlier = found
        found = Alignment(*np.clip(np.add(found, step), lows, highs))
        if earlier.distance(found) < _SETTLED:
            break
    return found
