"""A scan as its user gets it, after a scanner and a pipeline, with the mask that they give."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.random import Generator

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.coarsening import Coarsening
from neurotpst.mesh.filters import blur
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, voxels_of
from neurotpst.noise.bandwidth import Bandwidth
from training.scans.acquisition import Acquired, acquired
from training.scans.anatomy import field, log_uniform
from training.scans.console import processed, rounded
from training.scans.pipeline import through_a_pipeline
from training.scans.subjects import stored_subject

_FEWEST_VOXELS = 2000


@dataclass(frozen=True, eq=False)
class Delivered:
    """(n,) vectors over the `voxels`: the `truth`, two `scans` of it, and where `spots` are.

    The first scan is NaN where it is missing. `steps` names what was done.
    """

    kind: str
    steps: tuple[str, ...]
    voxels: Voxels
    truth: Floats
    scans: Floats
    spots: Bools

    def strides(self, share: float) -> Floats:
        """The longest that lose no more than this `share` of the true noise's variance."""
        variance = np.mean(np.square(self.scans[1] - self.truth, dtype=float))
        return Bandwidth.of(self.voxels, self.scans[0]).strides(share * variance)

    def coarsened(self, strides: Floats) -> Self:
        """On voxels that are (3,) `strides` times as long."""
        grids = Coarsening(self.voxels, strides)
        return replace(
            self,
            steps=(*self.steps, "coarsened"),
            voxels=grids.coarse,
            truth=grids.restricted(self.truth),
            scans=np.array([grids.restricted(scan) for scan in self.scans]),
            spots=grids.restricted(self.spots * 1.0) > 0.3,
        )


def random_scan(rng: Generator, work: Path, subject: int) -> Delivered:
    """A scan of a `subject` in the `work` folder, as it might be delivered."""
    stored = stored_subject(work, subject)
    while True:
        scan, steps = processed(rng, acquired(rng, stored))
        if rng.random() < {"pet": 0.6, "mri": 0.35, "counts": 0.1}.get(scan.kind, 0.25):
            scan, later = through_a_pipeline(rng, scan)
            steps += later
        mask = _mask(rng, scan, is_object=stored.kind == "object")
        if np.count_nonzero(mask) > _FEWEST_VOXELS * max(scan.zoom, 1) ** 2:
            break
    scans = scan.truth + scan.noises
    if scan.kind != "counts" and rng.random() < 0.45:
        scans, steps = rounded(rng, scans, mask), (*steps, "rounded")
    scans[0] = _with_gaps(rng, scans[0])
    grid = Grid(mask.shape, np.diag([*scan.voxel_size, 1]))
    voxels = voxels_of(mask, _labels(rng, scan, mask), grid)
    vectors = scan.truth[mask], scans[:, mask], np.abs(scan.spots[mask]) > 0.05
    return Delivered(scan.kind, steps, voxels, *vectors)


def _mask(rng: Generator, scan: Acquired, is_object: bool) -> Bools:
    """All of the volume, the head, or something like its brain; sometimes only a part of that."""
    depth = rng.choice([-1, 1, rng.uniform(3, 16)], p=[0.12, 0.33, 0.55])
    ragged = scan.depth + rng.uniform(0, 2) * field(rng, scan.depth.shape, 1.5) * (depth > 1)
    mask = np.asarray(ragged > depth)
    offsets = [
        np.abs(axis - rng.uniform(0.4, 0.6) * axis.size)
        for axis in np.indices(mask.shape, sparse=True)
    ]
    if rng.random() < 0.1:
        mask &= offsets[rng.choice([0, 1, 2, 2, 2, 2])] <= log_uniform(rng, 0.5, 9)
    elif rng.random() < (0.6 if is_object else 0.15):
        for offset in offsets:
            mask &= offset <= rng.uniform(6, 26)
    if rng.random() < (0.2 if is_object else 0.03):
        mask &= field(rng, mask.shape, rng.uniform(2, 8)) > rng.uniform(-1.2, -0.2)
    return mask


def _labels(rng: Generator, scan: Acquired, mask: Bools) -> Ints | None:
    """Tissues by their intensity, or parcels that ignore them."""
    if rng.random() > 0.08:
        return None
    guide = blur(scan.truth, 0.6) if rng.random() < 0.7 else field(rng, mask.shape, 5)
    return np.digitize(guide, np.quantile(guide[mask], rng.uniform([0.1, 0.5], [0.3, 0.7])))


def _with_gaps(rng: Generator, volume: Floats) -> Floats:
    if rng.random() > 0.06:
        return volume
    scattered = rng.random(volume.shape) < rng.choice([0, rng.uniform(0, 0.4)])
    holes = field(rng, volume.shape, rng.uniform(1, 4)) > rng.uniform(1.3, 2.5)
    return np.where(scattered | holes, np.float32(np.nan), volume)
