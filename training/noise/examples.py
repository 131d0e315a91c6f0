"""Scans as the noise's network sees them, each with the answers that it should give."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import Generator

from neurotpst.arrays import Floats
from neurotpst.noise import bins
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.level import level_in
from neurotpst.noise.outliers import despiked
from neurotpst.noise.separation import finest_axes
from neurotpst.noise.spectrum import Spectrum
from neurotpst.noise.view import NoiseView
from training.scans.anatomy import log_uniform
from training.scans.delivery import Delivered, random_scan

# The level's map need not follow the noise below this share of its mean variance.
_LEAST_VARIANCE = 0.02
# Keeps an exponent near 0 where its factor hardly varies.
_RIDGE = 1e-4
_NEWTON_STEPS = 8


def examples(work: Path, seeds: range, subjects: range) -> list[dict[str, np.ndarray]]:
    """Those of a scan for each seed, on one grid or two. One that shows no spectrum gives none."""
    found = []
    for seed in seeds:
        rng = np.random.default_rng([seed, 1])
        for scan in _on_its_grids(rng, random_scan(rng, work, subjects[seed % len(subjects)])):
            curvature = Curvature(scan.voxels, despiked(scan.voxels, scan.scans[0]))
            if curvature.shows_a_spectrum:
                names = {"kind": scan.kind, "steps": " ".join(scan.steps)}
                found.append(_example(scan, curvature) | names)
    return found


def _on_its_grids(rng: Generator, scan: Delivered) -> Iterator[Delivered]:
    """As it is stored, and on larger voxels: about those that it needs, or twice the finest."""
    strides = scan.strides(log_uniform(rng, 0.004, 0.12))
    # The package seldom reads a scan on voxels that are far too fine, and that is slow.
    if strides.prod() < 5 or rng.random() < 0.5:
        yield scan
    if strides.max() == 1 and rng.random() < 0.4:
        strides = 1.0 + finest_axes(scan.voxels.grid.voxel_size)
    if strides.max() > 1:
        yield scan.coarsened(strides)


def _example(scan: Delivered, curvature: Curvature) -> dict[str, np.ndarray]:
    # The window leans to where the first draw happens to be calm. The second is free of that.
    noise = scan.voxels.volume((scan.scans[1] - scan.truth) / curvature.unit)
    spectrum = curvature.spectrum_of(noise)
    view = NoiseView.of(curvature, scan.voxels.grid.voxel_size)
    exponents, covariance = _best_exponents(curvature, spectrum, noise)
    answers = {
        "log_noise": bins.binned_logs(spectrum)[0],
        "exponents": exponents,
        "covariance": covariance,
    }
    return {name: array[0] for name, array in vars(view).items()} | answers


def _best_exponents(curvature: Curvature, spectrum: Spectrum, noise: Floats) -> tuple[Floats, ...]:
    """The (3,) likeliest exponents of the level's factors, and the covariance of their logs.

    The likelihood is that of each voxel's own `noise`. A smoothed target would flatten the map.
    """
    shares = np.log(spectrum.power + 1e-30) - np.log(curvature.spectrum.power + 1e-30)
    log_shares = bins.binned_logs(spectrum.with_power(np.exp(shares.clip(-20, 0))))[1]
    level = level_in(curvature, bins.interpolated(log_shares, spectrum), spectrum)
    known = np.flatnonzero(curvature.known)
    known = known[:: 1 + len(known) // 30_000]
    logs = np.array([np.broadcast_to(each, noise.shape).take(known) for each in level.logs], float)
    logs -= logs.mean(axis=1, keepdims=True)
    squares = np.square((noise / curvature.by_slice).take(known), dtype=float)
    squares += _LEAST_VARIANCE * squares.mean() + 1e-30
    exponents = np.zeros(3)
    for _ in range(_NEWTON_STEPS):
        ratios = squares * np.exp(-2 * exponents @ logs)
        ratios /= ratios.mean()
        hessian = (logs * (1 + ratios)) @ logs.T / len(known) + 2 * _RIDGE * np.eye(3)
        slope = logs @ ratios / len(known) - 2 * _RIDGE * exponents
        exponents += np.linalg.solve(hessian, slope).clip(-0.7, 0.7)
    return np.float32(exponents), np.float32(np.cov(logs) + _RIDGE * np.eye(3))
