"""Parting an image's noise from its anatomy, by asking the trained networks."""

from dataclasses import dataclass
from functools import cache
from importlib import resources
from itertools import product
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.separable import along_axes
from neurotpst.noise import bins
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.network import NoiseNetwork
from neurotpst.noise.spectrum import Spectrum, interpolation
from neurotpst.noise.view import NoiseView

# The answers are averaged over a swap of the axes within a slice and over the image's sign, so
# neither matters.
_SYMMETRIES = list(product([(0, 1, 2), (1, 0, 2)], [1, -1]))
# Laplace's distribution, which the networks' errors were fitted with, has this SD over its scale.
_SD_PER_DOUBT = np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Separation:
    """An image's `noise`, in the units of its curvature.

    Attributes
    ----------
    log_shares : of the noise in the image's power, in the cells of `noise`
    cell_uncertainty : the SDs of those
    uncertainty, broad_uncertainty : the SD of the log of the noise's SD, and of that once smoothed
    exponents : (3,) how much of each factor of the measured level is the noise's
    """

    noise: Spectrum
    log_shares: Floats
    cell_uncertainty: Floats
    uncertainty: float
    broad_uncertainty: float
    exponents: Floats


@cache
def shipped_members() -> list[dict[str, Floats]]:
    """The weights of each network of the ensemble."""
    file = resources.files(__package__).joinpath("weights.npz")
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        stacks = {name: array.astype(np.float32) for name, array in arrays.items()}
    return [dict(zip(stacks, member, strict=True)) for member in zip(*stacks.values(), strict=True)]


class _Reading(NamedTuple):
    """What the networks say of an image on one grid.

    Attributes
    ----------
    log_power : the image's, in the bins
    log_shares, bin_uncertainty : the noise's in those, and their SDs
    uncertainty, broad_uncertainty, exponents : as a `Separation` has them
    """

    log_power: Floats
    log_shares: Floats
    bin_uncertainty: Floats
    uncertainty: float
    broad_uncertainty: float
    exponents: Floats


def separate(curvature: Curvature, voxel_size: Floats) -> Separation:
    """Find the noise in the image that has this `curvature`."""
    reading = _read(curvature, voxel_size)
    image = curvature.spectrum
    is_fine = finest_axes(voxel_size) & np.isfinite(curvature.spacing)
    strides = 1.0 + is_fine
    if is_fine.any() and (coarse := curvature.coarsened(strides)).shows_a_spectrum:
        reading = _checked(reading, _read(coarse, voxel_size * strides), strides)
    in_cells = bins.interpolated(reading.log_shares, image)
    return Separation(
        _noise_in(image, reading.log_power + reading.log_shares, in_cells),
        in_cells,
        bins.interpolated(reading.bin_uncertainty, image),
        reading.uncertainty,
        reading.broad_uncertainty,
        reading.exponents,
    )


def finest_axes(voxel_size: Floats) -> Bools:
    """The (3,) axes along which the second reading takes voxels twice as long."""
    # Not 1.5 itself, which is a usual ratio that rounding would decide.
    return np.asarray(voxel_size < 1.499 * voxel_size.min())


def _read(curvature: Curvature, voxel_size: Floats) -> _Reading:
    view = NoiseView.of(curvature, voxel_size)
    answers = [_answer(weights, view, *how) for weights in shipped_members() for how in _SYMMETRIES]
    log_shares, bin_doubts, doubts, exponents = map(np.array, zip(*answers, strict=True))
    log_power = view.spectra[0, ..., 0]
    return _Reading(
        log_power,
        log_shares.mean(axis=0),
        _uncertainty(bin_doubts, log_shares),
        float(_uncertainty(doubts[:, 0], _log_sd(log_power + log_shares))),
        float(_SD_PER_DOUBT * np.exp(doubts[:, 1].mean())),
        exponents.mean(axis=0),
    )


def _checked(fine: _Reading, coarse: _Reading, strides: Floats) -> _Reading:
    """The `fine` reading, checked by one on voxels `strides` times as long.

    A faint floor of fine noise can hide the real noise from the first, but not from the second.
    Where they differ by more than their doubts allow, each counts by its own certainty, and what
    the second changes adds to the uncertainty.
    """
    matrices = [interpolation(stride * bins.CENTRES, bins.CENTRES) for stride in strides]
    shares, spread = (along_axes(cube, matrices) for cube in coarse[1:3])
    is_held = np.all(bins.FREQUENCIES * strides < 0.5, axis=-1)
    weights = is_held / (1 + np.square(spread / fine.bin_uncertainty))
    gaps = shares - fine.log_shares
    by_chance = np.square(spread) + np.square(fine.bin_uncertainty)
    log_shares = fine.log_shares + weights * gaps * (1 - by_chance / np.maximum(gaps**2, by_chance))
    change = _log_sd(fine.log_power + log_shares) - _log_sd(fine.log_power + fine.log_shares)
    return fine._replace(
        log_shares=log_shares, uncertainty=float(np.hypot(fine.uncertainty, change))
    )


def _log_sd(log_power: Floats) -> Floats:
    """From the (..., 8, 8, 8) bins."""
    return np.asarray(np.log(np.sum(np.exp(log_power) * bins.VOLUMES, axis=(-3, -2, -1))) / 2)


def _answer(
    weights: dict[str, Floats], view: NoiseView, axes: tuple[int, ...], sign: int
) -> tuple[Floats, ...]:
    outputs = NoiseNetwork(weights)(*view.turned(axes, sign).features(weights["of_noise"]))
    cubes = (output.reshape(bins.SHAPE).transpose(np.argsort(axes)) for output in outputs[:2])
    return *cubes, outputs.doubts[0], outputs.exponents[0]


def _uncertainty(doubts: Floats, answers: Floats) -> Floats:
    """What the networks expect of their errors, and how far they disagree."""
    return np.asarray(np.hypot(_SD_PER_DOUBT * np.exp(doubts.mean(axis=0)), answers.std(axis=0)))


def _noise_in(image: Spectrum, log_noise: Floats, log_shares: Floats) -> Spectrum:
    """The bins' `log_noise` in the cells of the `image`.

    Where the noise leads, the image's own cells show its shape more finely than the bins, as at the
    edge of a zero-filled band.
    """
    leads = np.exp(2 * np.minimum(log_shares, 0))
    measured = np.log(image.power + 1e-30) + log_shares
    smooth = np.minimum(bins.interpolated(log_noise, image), measured - np.minimum(log_shares, 0))
    shape = image.with_power(np.exp(leads * measured + (1 - leads) * smooth))
    # Each bin keeps the power that the networks gave it.
    for _ in range(2):
        lacking = bins.interpolated(log_noise - bins.binned_logs(shape)[0], image)
        shape = image.with_power(shape.power * np.exp(lacking))
    wanted, held = (
        np.vdot(np.exp(logs), bins.VOLUMES) for logs in (log_noise, bins.binned_logs(shape)[0])
    )
    return image.with_power(shape.power * wanted / held)
