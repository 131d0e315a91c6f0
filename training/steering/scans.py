"""Random scans with their truth, and with a noise model and the cells that the package gives."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from neurotpst.arrays import Bools, Floats, Ints, rms
from neurotpst.noise.measure import noise_of_samples
from neurotpst.noise.model import NoiseModel, normalised
from neurotpst.runtime.messages import silenced
from neurotpst.volume.assessment import NoiseWidths, assess
from neurotpst.volume.cells import BY_DIFFERENCES, adaptive_lattice, cells_for_kinks
from neurotpst.volume.frames import Evidence
from neurotpst.volume.steering.sharpening import sharpening_for
from training.scans.anatomy import log_uniform
from training.scans.delivery import Delivered, random_scan

# The share of the scans whose noise a replicate tells, as a stated level or a series would.
_TOLD = 0.3
# Real tissue has fine detail that looks like noise, and simulated tissue too little. This share of
# the scans get some after their noise was read, so that only the level tells it from noise.
_TEXTURED = 0.15
_FEWEST_WORKING_VOXELS = 6000


@dataclass(frozen=True, eq=False)
class Scan:
    """Volumes of the `truth`, the `noisy` scan, which is NaN where missing, and where `spots` are.

    `noise` was measured in all of its mask, and `region` is the part of that to be fitted. By
    default the network sees it at `strides`, for a fit with this `sharpening`. A fit with kinks has
    cells of `steps` voxels.
    """

    kind: str
    truth: Floats
    noisy: Floats
    spots: Bools
    region: Bools
    voxel_size: Floats
    noise: NoiseModel
    strides: Ints
    sharpening: float
    steps: Floats


def assessed_scan(work: Path, seed: int, subject: int) -> Scan:
    """A random one on about its working grid."""
    rng = np.random.default_rng([seed, 2])
    scan = random_scan(rng, work, subject)
    if (strides := scan.strides(log_uniform(rng, 0.002, 0.03))).max() > 1:
        coarse = scan.coarsened(strides)
        scan = coarse if coarse.voxels.count > _FEWEST_WORKING_VOXELS else scan
    voxels, (values, other) = scan.voxels, scan.scans.astype(float)
    with silenced():
        noise = noise_of_samples(voxels, (values - other)[:, None] / np.sqrt(2), scan.truth)
        noise = noise if rng.random() < _TOLD else _misread(rng, noise)
        assessed = assess(voxels, values, Evidence(model=noise), NoiseWidths(), 1)
    noise, lattice, steps = assessed.noise, BY_DIFFERENCES, BY_DIFFERENCES.steps
    if choice := assessed.choice:
        lattice = adaptive_lattice(voxels, choice.penalty, noise, assessed.despiked)
        steps = cells_for_kinks(voxels, choice.penalty, noise, assessed.despiked)
    sizes = voxels.grid.voxel_size
    texture = _texture(rng, scan) if rng.random() < _TEXTURED else 0
    return Scan(
        scan.kind,
        voxels.volume(scan.truth + texture),
        voxels.volume(values + texture),
        voxels.volume(scan.spots) > 0,
        voxels.regions
        == rng.choice(voxels.regions[voxels.mask & ~np.isnan(voxels.volume(values))]),
        sizes,
        noise,
        (lattice.steps // 2).astype(int),
        sharpening_for(noise, sizes) if lattice.by_differences else 0.0,
        steps,
    )


def _misread(rng: Generator, noise: NoiseModel) -> NoiseModel:
    """With the mistakes of a reading from one image, and an uncertainty that is true to them.

    The level is off and its map too flat. The low frequencies, which anatomy hides, are off more.
    """
    uncertainty = log_uniform(rng, 0.015, 0.25) if rng.random() < 0.9 else rng.uniform(0.25, 1)
    of_level, of_low_frequencies = np.clip(rng.normal(0, [uncertainty, uncertainty + 0.1]), -1, 1)
    spectrum = noise.spectrum
    squares = np.square(spectrum.frequencies(np.ones(3))).sum(axis=0)
    typical = np.average(squares, weights=spectrum.weights * spectrum.power)
    gains = np.exp(2 * of_low_frequencies * np.exp(-4 * squares / typical))
    spectrum = normalised(spectrum.with_power(spectrum.power * gains), np.inf)
    level = noise.sd ** rng.uniform(0.65, 1.05)
    level *= np.exp(of_level) * rms(noise.sd) / (rms(level) or 1)
    return replace(noise, spectrum=spectrum, sd=level, uncertainty=uncertainty)


def _texture(rng: Generator, scan: Delivered) -> Floats:
    """(n,) detail that is as fine as the noise or a little coarser, and fainter."""
    noise = scan.scans[1] - scan.truth
    texture = scan.voxels.local_means(noise, rng.uniform(0, 1.2))
    return np.asarray(texture * (rng.uniform(0.2, 0.8) * rms(noise) / (rms(texture) or 1)))
