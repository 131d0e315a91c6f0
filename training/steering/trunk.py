"""The first stage: the whole network, through the solve by differences."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.random import Generator

from neurotpst.arrays import Floats
from neurotpst.volume.steering.network import Network
from neurotpst.volume.steering.view import stretches
from training.steering.examples import Example
from training.steering.layers import TrainedLevel
from training.steering.through_differences import through_differences

# A patch's edge in voxels: small and many at first, and then more like a whole scan.
_EDGES = 24, 32
_TOLERANCE = 0.035
# The cost of the mean squared size of W. Stiffness that gains nothing would only slow the solver.
_OF_STIFFNESS = 5e-5
# The facts of a scan are blurred by this much, so that they cannot name it.
_JITTER = 0.02


def trunk_loss(
    weights: Mapping[str, torch.Tensor], example: Example, rng: Generator, is_late: bool
) -> tuple[torch.Tensor, dict[str, float]]:
    """A stand-in with the gradient of the loss on a random patch, and the loss's parts."""
    patch = example.patch(rng, _shape(example, _EDGES[is_late]))
    # A scanner's axis is mostly head-foot, but a slab may lie any way.
    axes = rng.permutation(3) if rng.random() < 0.35 else (*rng.permutation(2), 2)
    patch = patch.turned(tuple(axes))
    facts = patch.facts + rng.normal(0, _JITTER, len(patch.facts)).astype(np.float32)
    network, level = Network(weights, torch.from_numpy(facts)), TrainedLevel(patch.inside)
    encoded = network.encoded(level, features(patch.maps[patch.inside]))
    tensors = network.tensors(level, encoded, "differences").T
    stiffness = tensors[:3].mean(0).square().mean()
    tensors = tensors * torch.from_numpy(stretches(patch.facts))[:, None]
    error, slopes = through_differences(patch, tensors.detach().numpy(), _TOLERANCE)
    stand_in = (tensors * torch.from_numpy(slopes)).sum()
    total = stand_in + _OF_STIFFNESS * stiffness
    return total, {"error": error, "stiffness": stiffness.item()}


def features(maps: Floats) -> torch.Tensor:
    """The voxels' `maps`, as the network takes them."""
    return torch.from_numpy(np.pad(maps, [(1, 0), (0, 0)])).float()


def _shape(example: Example, edge: int) -> tuple[int, int, int]:
    """Thick slices share little, so their patches are flat."""
    is_thick = example.by_axis[0, 2] > np.log(2)
    return (edge * 4 // 3, edge * 4 // 3, edge * 9 // 16) if is_thick else (edge, edge, edge)
