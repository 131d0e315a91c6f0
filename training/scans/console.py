"""What a scanner's console does to a reconstruction: filters, finer voxels and whole numbers."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import fft, interpolate, special

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.filters import FWHM_PER_SD, gaussian_matrix
from neurotpst.mesh.separable import along_axes
from training.scans.acquisition import Acquired, smoothed
from training.scans.anatomy import log_uniform

# An interpolated scan is cropped to this shape.
LARGEST = 84, 84, 60


def processed(rng: Generator, scan: Acquired) -> tuple[Acquired, tuple[str, ...]]:
    """The `scan` after some of the steps, and their names."""
    # For each step: its chance in a scan of each kind, or else in the others.
    chances = {
        filtered: {"pet": 0.75, "mri": 0.12, None: 0.12},
        _interpolated: {"pet": 0.1, "mri": 0.28, "counts": 0, None: 0.08},
        _magnitude: {"mri": 0.5, None: 0},
    }
    steps = [step for step, of in chances.items() if rng.random() < of.get(scan.kind, of[None])]
    for step in steps:
        scan = step(rng, scan)
    return scan, tuple(step.__name__.lstrip("_") for step in steps)


def filtered(rng: Generator, scan: Acquired) -> Acquired:
    """A Gaussian, or one within slices and three taps across them. Some PET is filtered twice."""
    sizes = scan.voxel_size
    fwhm = rng.uniform(0.7, 2.8) * sizes.min()
    if scan.kind == "pet":
        fwhm = np.hypot(rng.uniform(1.5, 6), rng.choice([0, rng.uniform(3, 8)], p=[0.68, 0.32]))
    sds = fwhm / FWHM_PER_SD / sizes
    if rng.random() < 0.3:
        sds[2] = rng.choice([0, rng.uniform(0.45, 0.75)])
    matrices = [gaussian_matrix(n, sd) for n, sd in zip(scan.truth.shape, sds, strict=True)]
    if 0.6 < sds[2] < 0.75 and rng.random() < 0.7:
        matrices[2] = sum(np.eye(len(matrices[2]), k=k) / (1 + abs(k)) for k in (-1, 0, 1))
    result = through_matrices(scan, [m / m.sum(axis=1, keepdims=True) for m in matrices])
    # Most of the noise of other scans would be gone, and they would all be quiet ones.
    gain = 1 if scan.kind in ("pet", "counts") else scan.noises.std() / result.noises.std()
    return replace(result, noises=result.noises * np.float32(gain ** rng.uniform(0.3, 1)))


def _interpolated(rng: Generator, scan: Acquired) -> Acquired:
    """Onto finer voxels, within slices or along every axis, or onto a grid that is only moved."""
    is_mri = scan.kind == "mri"
    degree = rng.choice(
        [-1, 0, 1, 3], p=[0.62, 0.02, 0.2, 0.16] if is_mri else [0.12, 0.03, 0.6, 0.25]
    )
    choices = 2, rng.uniform(1.05, 2.2), rng.uniform(2, 3.5), rng.uniform(0.7, 1.05)
    factors = np.full(3, rng.choice(choices, p=[0.45, 0.33, 0.08, 0.14]))
    if rng.random() < 0.15:
        factors *= (scan.voxel_size / scan.voxel_size.min()).clip(max=2)
    elif rng.random() < (0.75 if is_mri else 0.3):
        factors[
            2 if scan.voxel_size[2] > 1.3 * scan.voxel_size[0] else rng.choice([0, 1, 2, 2])
        ] = 1
    matrices = []
    for length, factor, most in zip(scan.truth.shape, factors, LARGEST, strict=True):
        count = min(int((length - 2) * factor), most)
        first = rng.uniform(0, length - 1 - (count - 1) / factor)
        places = (first if rng.random() < 0.7 else np.floor(first)) + np.arange(count) / factor
        matrices.append(np.eye(length) if factor == 1 else interpolator(length, places, degree))
    sizes = scan.voxel_size / factors
    return replace(through_matrices(scan, matrices), voxel_size=sizes, zoom=factors.max())


def interpolator(length: int, places: Floats, degree: int) -> Floats:
    """The matrix of a spline of this `degree`, or for −1 of zero-filling in k-space."""
    if degree >= 0:
        knots = np.arange(length)
        return np.asarray(interpolate.make_interp_spline(knots, np.eye(length), degree)(places))
    cosines = np.cos(np.pi * np.outer(places + 0.5, np.arange(length)) / length)
    cosines[:, 0] /= 2
    return np.asarray(cosines @ fft.dct(np.eye(length), axis=0) / length)


def _magnitude(_rng: Generator, scan: Acquired) -> Acquired:
    """No smoothing removes the floor of a magnitude image, so the truth becomes its Rician mean."""
    level = np.sqrt(smoothed(np.square(scan.noises).mean(axis=0), 5)) + np.float32(1e-9)
    q = np.square(scan.truth / level) / 4
    mean = level * np.sqrt(np.pi / 2) * ((1 + 2 * q) * special.i0e(q) + 2 * q * special.i1e(q))
    magnitudes = np.hypot(scan.truth + scan.noises, scan.noises[::-1])
    return replace(scan, truth=np.float32(mean), noises=np.float32(magnitudes - mean))


def through_matrices(scan: Acquired, matrices: list[Floats]) -> Acquired:
    """With each axis of each of its volumes multiplied by one of the `matrices`."""
    truth, depth, spots, *noises = (
        along_axes(each, matrices) for each in (scan.truth, scan.depth, scan.spots, *scan.noises)
    )
    return replace(scan, truth=truth, noises=np.array(noises), depth=depth, spots=spots)


def rounded(rng: Generator, scans: Floats, mask: Bools) -> Floats:
    """To a number of grey levels: of the whole scan, or of each slice, as PET is often stored."""
    count = log_uniform(rng, 40, 100) if rng.random() < 0.4 else log_uniform(rng, 100, 3000)
    top = np.quantile(np.abs(scans[0, mask]), 0.995) + 1e-9
    if rng.random() < 0.2:
        top = np.abs(scans).max(axis=(1, 2), keepdims=True).clip(0.1 * top, 2 * top)
    return np.asarray(np.rint(scans * (count / top)) * (top / count), np.float32)
