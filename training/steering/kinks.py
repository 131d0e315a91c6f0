"""The second stage: the decoder for kinks, through their solver."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import Lattice, MeshedMask
from neurotpst.volume.steering.network import Network
from neurotpst.volume.steering.tensors import nearest, per_voxel_step
from neurotpst.volume.steering.view import View
from training.steering.examples import loss_weights, noise_level
from training.steering.layers import TrainedLevel
from training.steering.scans import Scan
from training.steering.through_kinks import through_kinks

# A patch's edge, on the network's grid.
_EDGE = 24
_TOLERANCE = 0.01
# A tetrahedron pools the stiffness around it, so kinks lose a spot more readily than differences.
_WEIGHT_OF_SPOTS = 15
# A scan that gets kinks by default is drawn this many times as often as one that must ask for them.
_COPIES = 8


def on_its_lattice(scan: Scan) -> list[Scan]:
    """Copies of the `scan`, as the network sees it for a fit with kinks."""
    thinned = replace(scan, strides=(scan.steps // 2).astype(int))
    return [thinned] * (_COPIES if scan.strides.max() > 1 else 1)


def kinks_loss(
    weights: Mapping[str, torch.Tensor], scan: Scan, rng: Generator, _: bool
) -> tuple[torch.Tensor, dict[str, float]]:
    """A stand-in with the gradient of the loss on a random patch, and the loss's parts."""
    box, strides = _box(scan, rng), scan.strides
    region, level = scan.region[box], noise_level(scan)[box][scan.region[box]]
    values, truth = scan.noisy[box][region], scan.truth[box][region]
    view = View.of(region, values, level, scan.noise, scan.voxel_size, strides, 0)
    network, fine = Network(weights, torch.from_numpy(view.facts)), TrainedLevel(view.inside)
    encoded = network.encoded(fine, torch.from_numpy(view.maps))
    factors = torch.from_numpy(per_voxel_step(view, strides)).float()
    tensors = (network.tensors(fine, encoded, "kinks") * factors)[nearest(view, region, strides)]

    meshed = MeshedMask.of(_voxels(scan, region), Lattice(scan.steps), soft=True)
    known = ~np.isnan(values)
    values, truth = (np.nan_to_num(each - truth.mean()) / level.mean() for each in (values, truth))
    targets = values, truth, loss_weights(scan, _WEIGHT_OF_SPOTS)[box][region] * known
    error, slopes = through_kinks(meshed, known, targets, tensors.detach().numpy(), _TOLERANCE)
    return (tensors * torch.from_numpy(slopes)).sum(), {"error": error}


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
