"""Asking the network, each region apart, how stiff the spline is."""

from dataclasses import replace

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.packing import packs_of
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress
from neurotpst.solve.differences.stencil import COLUMNS, ROWS
from neurotpst.volume.steering.convolution import Resolution
from neurotpst.volume.steering.network import SteeringNetwork, shipped_weights
from neurotpst.volume.steering.view import SteeringView, nearest_points, stretches

# The edge, in voxels, of a block of the network's coarsest level. Nothing passes an empty one.
_BLOCK = 4


def steer(
    voxels: Voxels,
    values: Floats,
    noise: NoiseModel,
    strides: Ints,
    form: str,
    sharpening: float = 0,
) -> Floats:
    """Ask the network how stiff the spline is at each voxel.

    Parameters
    ----------
    voxels : the mask
    values : (n,), NaN where missing
    noise : that which is to be assumed
    strides : (3,) of the thinned grid on which the network sees the image
    form : the penalty's, "differences" or "kinks"
    sharpening : that which the fit will have, from 0 to 1

    Returns
    -------
    The (n, 6) tensors W, per voxel step.
    """
    progress("Steering")
    has_noise = bool(noise.sd.all())
    tensors = []
    level = noise.sd if has_noise else np.ones(len(values))
    packs = list(packs_of(voxels.regions, gap=_BLOCK, block=_BLOCK))
    for region, rows, slots in packs:
        view = SteeringView.of(
            region,
            values[rows],
            level[rows],
            noise,
            voxels.grid.voxel_size,
            strides,
            sharpening,
            slots,
        )
        network = SteeringNetwork(shipped_weights(), view.facts)
        fine = Resolution(view.inside)
        features = network.features(fine, view.maps)
        # The maps are done with, and the other levels need their memory.
        view = replace(view, maps=view.maps[:0].copy())
        found = network.tensors(fine, features, form)
        # Without noise there is nothing to remove, but missing voxels are still to be filled.
        found *= has_noise * per_voxel_step(view, strides).astype(np.float32)
        tensors.append(found[nearest(view, region, strides)] if strides.max() > 1 else found)
    return voxels.joined(packs, tensors)


def per_voxel_step(view: SteeringView, strides: Ints) -> Floats:
    """The (6,) factors that take the network's outputs to W on the grid before its thinning."""
    return np.asarray(stretches(view.facts) * strides[list(ROWS)] * strides[list(COLUMNS)])


def nearest(view: SteeringView, region: Bools, strides: Ints) -> Ints:
    """The (n,) number of the `view`'s point that is nearest to each voxel of the `region`."""
    numbers = np.cumsum(view.inside, dtype=np.int32).reshape(view.inside.shape) - 1
    axes = map(nearest_points, map(np.arange, region.shape), region.shape, strides)
    return np.asarray(numbers[np.ix_(*axes)][region])
