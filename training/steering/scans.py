"""Random scans with their truth, and with the noise model and the cells that the package gives."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import silenced
from neurotpst.volume.assessment import Evidence, assess
from neurotpst.volume.cells import BY_DIFFERENCES, adaptive_lattice, cells_for_kinks
from neurotpst.volume.steering.sharpening import sharpening_for
from training.scans.delivery import random_scan

# The share of the scans whose noise a replicate tells, as a stated level or a series would.
_TOLD = 0.3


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


def scan_file(work: Path, number: int) -> Path:
    """Where a scan is kept."""
    return work / "steering" / f"{number}.pickle"


def assessed_scan(work: Path, number: int, subject: int) -> Scan:
    """The scan of this `number`. The noise's network was not trained on it."""
    rng = np.random.default_rng([number, 2])
    scan = random_scan(rng, work, subject)
    voxels, (values, other) = scan.voxels, scan.scans.astype(float)
    with silenced():
        assessed = assess(
            voxels, values, Evidence(other if rng.random() < _TOLD else None), None, 1
        )
    noise, lattice, steps = assessed.noise, BY_DIFFERENCES, BY_DIFFERENCES.steps
    if choice := assessed.choice:
        lattice = adaptive_lattice(voxels, choice.penalty, noise, assessed.despiked)
        steps = cells_for_kinks(voxels, choice.penalty, noise, assessed.despiked)
    sizes = voxels.grid.voxel_size
    return Scan(
        scan.kind,
        voxels.volume(scan.truth),
        voxels.volume(values),
        voxels.volume(scan.spots) > 0,
        voxels.regions
        == rng.choice(voxels.regions[voxels.mask & ~np.isnan(voxels.volume(values))]),
        sizes,
        noise,
        (lattice.steps // 2).astype(int),
        sharpening_for(noise, sizes) if lattice.by_differences else 0.0,
        steps,
    )
