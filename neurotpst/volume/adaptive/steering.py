"""Asking the network, one region at a time, how stiff the spline is and how strong the noise."""

from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import along_axes
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress
from neurotpst.solve.differences.stencil import COLUMNS, ROWS
from neurotpst.volume.adaptive.convolution import Level
from neurotpst.volume.adaptive.network import BLOCK, LOG_RATIOS, Network, shipped_weights
from neurotpst.volume.adaptive.view import View, nearest_points, stretches


class Steering(NamedTuple):
    """For each voxel: the (n, 6) `tensors` W per voxel step, and the noise over the model's."""

    tensors: Floats
    noise_ratios: Floats


def steer(
    voxels: Voxels, values: Floats, noise: NoiseModel, strides: Ints, form: str | None
) -> Steering:
    """For (n,) `values`, NaN where missing, seen on a grid that is thinned by `strides`.

    The penalty's `form` is "differences" or "kinks". With None, only the noise is judged.
    """
    progress("Steering" if form else "Measuring the noise")
    has_noise, tensors, ratios = bool(noise.sd.all()), [], []
    level = noise.sd if has_noise else np.ones(len(values))
    for region, own in voxels.each_region():
        view = View.of(region, values[own], level[own], noise, voxels.grid.voxel_size, strides)
        found, log_ratios = _outputs(view, form)
        ratios.append(np.exp(_spread(log_ratios, region, strides)))
        # Without noise there is nothing to remove, but missing voxels are still to be filled.
        found *= has_noise * per_voxel_step(view, strides).astype(np.float32)
        is_thinned = form and strides.max() > 1
        tensors.append(found[nearest(view, region, strides)] if is_thinned else found)
    joined = voxels.joined(tensors) if form else tensors[0]
    return Steering(joined, voxels.joined(ratios))


def per_voxel_step(view: View, strides: Ints) -> Floats:
    """The (6,) factors that take the network's outputs to W on the grid before its thinning."""
    return np.asarray(stretches(view.facts) * strides[list(ROWS)] * strides[list(COLUMNS)])


def nearest(view: View, region: Bools, strides: Ints) -> Ints:
    """The (n,) number of the `view`'s point that is nearest to each voxel of the `region`."""
    numbers = np.cumsum(view.inside, dtype=np.int32).reshape(view.inside.shape) - 1
    axes = map(nearest_points, map(np.arange, region.shape), region.shape, strides)
    return np.asarray(numbers[np.ix_(*axes)][region])


def _outputs(view: View, form: str | None) -> tuple[Floats, Floats]:
    """The (m, 6) tensors, and a volume of the blocks' log noise ratios or NaN."""
    network, level = Network(shipped_weights(), view.facts), Level(view.inside)
    encoded, blocks = network.encoded(level, view.maps), level.coarser.coarser.inside
    ratios = np.full(blocks.shape, np.nan, np.float32)
    ratios[blocks] = network.log_noise(encoded).clip(*LOG_RATIOS)
    tensors = network.tensors(level, encoded, form) if form else np.empty((0, 6))
    return tensors, ratios


def _spread(blocks: Floats, region: Bools, strides: Ints) -> Floats:
    """The (n,) means of the `blocks` around the `region`'s voxels, over an SD of one block."""
    matrices = []
    for length, count, stride in zip(region.shape, blocks.shape, strides, strict=True):
        places = (np.arange(length) / stride + 0.5) / BLOCK - 0.5
        matrices.append(np.exp(-0.5 * np.minimum(abs(places[:, None] - np.arange(count)), 6) ** 2))
    total, weight = (along_axes(v, matrices) for v in (np.nan_to_num(blocks), ~np.isnan(blocks)))
    return np.asarray(total[region] / weight[region])
