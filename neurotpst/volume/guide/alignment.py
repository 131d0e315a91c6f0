"""The blur and the shift that make the guide's detail most like the image's."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import along_axes
from neurotpst.runtime.compiled import in_parallel
from neurotpst.volume.guide.detail import Neighbourhood, whitened, without_extremes

_ROUNDS = 2


class Alignment(NamedTuple):
    """A Gaussian blur of (3,) `variances` and a (3,) `shift`, in voxels along each axis."""

    variances: Floats
    shift: Floats

    def applied(self, volume: Floats, mask: Bools) -> Floats:
        """The (n,) values on `mask` of a `volume` that has an even margin around the mask's box."""
        matrices = []
        for wide, length, variance, shift in zip(volume.shape, mask.shape, *self, strict=True):
            # Mirrored, so that the two ends do not meet.
            angles = 2 * np.pi * fft.rfftfreq(2 * wide)
            taps = fft.irfft(np.exp(-0.5 * variance * angles**2 - 1j * angles * shift))
            rows, columns = np.arange(length)[:, None] + (wide - length) // 2, np.arange(wide)
            matrix = taps[rows - columns] + taps[(rows + columns + 1) % len(taps)]
            matrices.append(np.where(np.abs(matrix) < 1e-9, 0, matrix))
        return np.asarray(along_axes(volume, matrices)[mask])


def align(
    hats: Floats, values: Floats, near: Neighbourhood, reach: Ints
) -> tuple[Alignment, float]:
    """Fit the (k, x, y, z) `hats` to `values` on the mask of `near`, within (3,) `reach` voxels.

    Also returns what they explain where they stand, over what they explain when moved.
    """
    shape = [fft.next_fast_len(int(n), real=True) for n in near.mask.shape + reach]

    def spectrum(vector: Floats) -> Floats:
        volume = np.zeros(near.mask.shape, np.float32)
        volume[near.mask] = vector
        return np.asarray(fft.rfftn(volume, shape))

    def detail(volume: Floats, how: Alignment) -> Floats:
        return near.detail(how.applied(volume, near.mask))

    def matches(row: Floats) -> Floats:
        lags = np.ix_(*(np.arange(-most, most + 1) for most in reach))
        return np.asarray(fft.irfftn(target * spectrum(row).conj(), shape)[lags])

    image = without_extremes(near.detail(values))
    target, start = spectrum(image), Alignment(np.ones(3), np.zeros(3))
    details = np.array(in_parallel(detail, list(hats), start))
    whitening = whitened(details)
    if not (len(whitening) and image.any()):
        return start, 1.0
    # The regression at every shift by whole voxels. The best one makes one image of the hats.
    amounts = np.stack(in_parallel(matches, list(whitening @ details)), axis=-1)
    best = np.unravel_index(np.argmax((amounts**2).sum(axis=-1)), amounts.shape[:3])
    likeness = np.tensordot(amounts[best] @ whitening, hats, 1)
    found = Alignment(np.zeros(3), np.asarray(best - reach, float))
    for _ in range(_ROUNDS):
        found = _refined(found, target, spectrum(detail(likeness, found)), shape, reach)

    def explained(shift: Floats) -> float:
        guide = detail(likeness, found._replace(shift=shift))
        return max(float(image @ guide), 0) ** 2 / (float(guide @ guide) or 1)

    return found, explained(start.shift) / (explained(found.shift) or 1)


def _refined(
    found: Alignment, target: Floats, guide: Floats, shape: list[int], reach: Ints
) -> Alignment:
    """Maximise the correlation of two spectra over a further blur and shift of the `guide`."""
    from scipy.optimize import minimize

    angles = [2 * np.pi * fft.fftfreq(n) for n in shape[:2]] + [2 * np.pi * fft.rfftfreq(shape[2])]
    twice = np.where((angles[2] > 0) & (angles[2] < np.pi), np.float32(2), np.float32(1))
    cross, power = target * guide.conj() * twice, np.abs(guide) ** 2 * twice
    scale = np.sqrt(float(power.sum()) * float((np.abs(target) ** 2 * twice).sum()))
    if not scale:
        return found

    def moments(volume: Floats, factors: list[Floats]) -> Floats:
        """(3, 3, 3): the filtered sum, times each axis's angle to the powers 0, 1 and 2."""
        for factor, angle in zip(factors, angles, strict=True):
            rows = np.where(np.abs(factor) < 1e-9, 0, factor) * angle ** np.arange(3)[:, None]
            volume = volume.reshape(len(angle), -1).T @ rows.T.astype(volume.dtype)
        return volume.reshape(3, 3, 3)

    def cost(step: Floats) -> tuple[float, Floats]:
        blurs = [np.exp(-0.5 * v * angle**2) for v, angle in zip(step[:3], angles, strict=True)]
        turns = [np.exp(1j * s * angle) for s, angle in zip(step[3:], angles, strict=True)]
        product = moments(cross, [blur * turn for blur, turn in zip(blurs, turns, strict=True)])
        square = moments(power, [blur**2 for blur in blurs])
        once, squared = (tuple(n * np.eye(3, dtype=int)) for n in (1, 2))
        value, size = float(product[0, 0, 0].real), float(square[0, 0, 0])
        by_blur = (value * square[squared] / size - product[squared].real) / 2
        unit = -np.sqrt(float(power.sum()) / size) / scale
        return value * unit, np.concatenate([by_blur, -product[once].imag]).astype(float) * unit

    # Sharpening is done in small steps, since it brings up the rounding of the finest detail.
    lows = np.concatenate([-np.minimum(found.variances, 0.5), -reach - found.shift])
    highs = np.concatenate([reach**2 - found.variances, reach - found.shift])
    bounds = np.column_stack([lows, highs])
    step = minimize(cost, np.zeros(6), jac=True, bounds=bounds, options={"ftol": 1e-6}).x
    return Alignment(np.maximum(found.variances + step[:3], 0), found.shift + step[3:])
