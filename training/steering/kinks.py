"""The second stage: the decoder for kinks, through the package's solver for them."""

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage

from neurotpst.errors import ConvergenceError
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import Lattice, MeshedMask
from neurotpst.runtime.compiled import side_by_side
from neurotpst.volume.steering.tensors import nearest, per_voxel_step
from neurotpst.volume.steering.view import SteeringView
from training.loop import Batch, Stage, Weights
from training.steering.examples import loss_weights, noise_level
from training.steering.network import tensors_at
from training.steering.scans import Scan
from training.steering.through_kinks import through_kinks

# A batch's patches, and their edge on the network's grid.
_BATCH, _EDGE = 4, 24
_N_VALIDATION_BATCHES = 8
_TOLERANCE, _RATE = 0.01, 0.3
# A tetrahedron pools the stiffness around it, so kinks lose a spot more readily than differences.
_WEIGHT_OF_SPOTS = 15
# A scan that gets kinks by default is drawn this many times as often as one that must ask for them.
_COPIES = 8


def fitted(
    trunk: Weights, files: tuple[list[Path], list[Path]], n_steps: int, checkpoint: Path
) -> dict[str, torch.Tensor]:
    """The decoder's weights, from those for differences.

    The `files` hold the scans of training and of validation.
    """
    training, validation = (
        [each for file in own for each in _on_its_lattice(pickle.loads(file.read_bytes()))]
        for own in files
    )
    start = {
        name.replace("differences", "kinks"): each
        for name, each in trunk.items()
        if name.startswith("differences")
    }
    batches = partial(_batches, range(len(training)))
    judged = range(len(training), len(training) + len(validation))
    judging = list(_batches(judged, range(_N_VALIDATION_BATCHES)))
    loss = partial(_loss, trunk, training + validation)
    torch.set_num_threads(1)
    return Stage(loss, batches, judging, n_steps, checkpoint, _RATE).run(start)


def _on_its_lattice(scan: Scan) -> list[Scan]:
    """Copies of the `scan`, as the network sees it for a fit with kinks."""
    thinned = replace(scan, strides=(scan.steps // 2).astype(int))
    return [thinned] * (_COPIES if scan.strides.max() > 1 else 1)


def _batches(numbers: range, steps: range) -> Iterator[Batch]:
    """Each is the numbers of some scans, and a seed for each one's patch."""
    for step in steps:
        rng = np.random.default_rng([step, 6])
        yield tuple(
            map(torch.tensor, (rng.choice(numbers, _BATCH), rng.integers(2**31, size=_BATCH)))
        )


def _loss(
    trunk: Weights, scans: list[Scan], decoder: Weights, batch: Sequence[torch.Tensor]
) -> tuple[torch.Tensor, torch.Tensor]:
    jobs = [
        partial(_patch_loss, {**trunk, **decoder}, scans[number], np.random.default_rng(seed))
        for number, seed in zip(*(each.tolist() for each in batch), strict=True)
    ]
    stand_ins, losses = zip(*side_by_side(jobs), strict=True)
    return sum(stand_ins) / len(jobs), torch.tensor(np.mean(losses))


def _patch_loss(weights: Weights, scan: Scan, rng: Generator) -> tuple[torch.Tensor, float]:
    """A stand-in with the gradient of the loss on a random patch, and that loss."""
    box, strides = _box(scan, rng), scan.strides
    region, level = scan.region[box], noise_level(scan)[box][scan.region[box]]
    values, truth = scan.noisy[box][region], scan.truth[box][region]
    view = SteeringView.of(region, values, level, scan.noise, scan.voxel_size, strides, 0)
    factors = torch.from_numpy(per_voxel_step(view, strides)).float()
    tensors = tensors_at(weights, view.inside, view.maps[1:], view.facts, "kinks") * factors
    tensors = tensors[nearest(view, region, strides)]

    meshed = MeshedMask.of(_voxels(scan, region), Lattice(scan.steps), soft=True)
    known = ~np.isnan(values)
    values, truth = (np.nan_to_num(each - truth.mean()) / level.mean() for each in (values, truth))
    targets = values, truth, loss_weights(scan, _WEIGHT_OF_SPOTS)[box][region] * known
    try:
        error, slopes = through_kinks(meshed, known, targets, tensors.detach().numpy(), _TOLERANCE)
    except ConvergenceError:
        print("A patch did not converge, and counts as one that was left as noisy as it was.")
        return 0 * tensors.sum(), 0.0
    return (tensors * torch.from_numpy(slopes)).sum(), error


def _voxels(scan: Scan, mask: np.ndarray) -> Voxels:
    return Voxels(Grid(mask.shape, np.diag([*scan.voxel_size, 1])), mask.astype(np.int32))


def _box(scan: Scan, rng: Generator) -> tuple[slice, ...]:
    """Around a random voxel that holds data, and no larger than what the region has there."""
    shape, edges = scan.region.shape, _EDGE * scan.strides
    known = np.flatnonzero(scan.region & ~np.isnan(scan.noisy))
    centre = np.array(np.unravel_index(rng.choice(known), shape))
    firsts = np.clip(centre - edges // 2, 0, np.maximum(shape - edges, 0))
    held = ndimage.find_objects(scan.region[tuple(map(slice, firsts, firsts + edges))] * 1)[0]
    return tuple(slice(n + axis.start, n + axis.stop) for n, axis in zip(firsts, held, strict=True))
