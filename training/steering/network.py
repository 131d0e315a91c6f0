"""The steering network in PyTorch, for batches of boxes, and the weights that it starts from."""

import numpy as np
import torch
from torch.nn.functional import conv3d, conv_transpose3d, max_pool3d

from neurotpst.arrays import Bools, Floats
from neurotpst.volume.steering.network import tensor_entries
from neurotpst.volume.steering.view import N_BANDS
from training.loop import Weights, rectified

N_FACTS, _N_CONTEXT = 20, 48
# Each layer's taps, inputs and outputs.
_LAYERS = {
    "left": (27, N_BANDS, 16),
    "right": (27, N_BANDS, 16),
    "products": (1, 16, 16),
    "cover": (1, 2, 16),
    "down1": (8, 16, 32),
    "middle1": (27, 32, 32),
    "down2": (8, 32, 64),
    "coarse1": (27, 64, 64),
    "coarse2": (27, 64, 64),
    "differences.up2": (8, 64, 32),
    "differences.middle2": (27, 32, 32),
    "differences.up1": (8, 32, 16),
    "differences.fine": (27, 16, 16),
    "differences.tensor": (1, 16, 6),
}


def initial_weights() -> dict[str, torch.Tensor]:
    """Random kernels that keep the features' size, and outputs near 0."""
    rng = np.random.default_rng([0, 1])
    weights = {
        "context.kernel": rng.normal(0, N_FACTS**-0.5, (N_FACTS, _N_CONTEXT)) / 2,
        "context.offset": np.full(_N_CONTEXT, 0.1),
    }
    for name, (taps, inputs, outputs) in _LAYERS.items():
        sd = (3 * inputs * (1 if ".up" in name else taps)) ** -0.5
        sd /= 10 if name.endswith(".tensor") else 1
        weights[f"{name}.kernel"] = rng.normal(0, sd, (taps, inputs, outputs))
        weights[f"{name}.by_context"] = rng.normal(0, 0.005, (2, _N_CONTEXT, outputs))
        weights[f"{name}.usual"] = np.zeros((2, outputs))
    return {name: torch.tensor(array, dtype=torch.float32) for name, array in weights.items()}


def tensors_for(
    weights: Weights, maps: torch.Tensor, inside: torch.Tensor, facts: torch.Tensor, form: str
) -> torch.Tensor:
    """The (k, 6, x, y, z) entries of W, for this `form` of the penalty.

    The (k, N_BANDS + 2, x, y, z) `maps` are 0 where the (k, 1, x, y, z) `inside` is, and each of
    their edges is a multiple of 4.
    """
    context = rectified(facts @ weights["context.kernel"] + weights["context.offset"])

    def layer(name: str, features: torch.Tensor, has_offset: bool = True) -> torch.Tensor:
        gain, offset = context @ weights[f"{name}.by_context"] + weights[f"{name}.usual"][:, None]
        kernel = weights[f"{name}.kernel"]
        width = round(len(kernel) ** (1 / 3))
        cube = kernel.permute(2, 1, 0).unflatten(2, (width,) * 3)
        if ".up" in name:
            outputs = conv_transpose3d(features, cube.swapaxes(0, 1), stride=2)
        else:
            outputs = conv3d(features, cube, stride=1 + (width == 2), padding=int(width == 3))
        scale, shift = (each[..., None, None, None] for each in (1 + gain, offset))
        return torch.addcmul(shift, outputs, scale) if has_offset else outputs * scale

    def block(name: str, features: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        return features + layer(name, rectified(features) * mask)

    middle = max_pool3d(inside, 2)
    coarse = max_pool3d(middle, 2)
    bands, cover = (
        each.contiguous(memory_format=torch.channels_last_3d) for each in maps.split(N_BANDS, 1)
    )
    left, right = (layer(name, bands, has_offset=False) for name in ("left", "right"))
    energy = (left * left + right * right).mean(1, keepdim=True)
    first = layer("products", left * right * torch.rsqrt(1 + energy / 2)) + layer("cover", cover)
    second = block("middle1", layer("down1", first * inside), middle)
    third = layer("down2", rectified(second) * middle)
    third = block("coarse2", block("coarse1", third, coarse), coarse)
    second = block(f"{form}.middle2", second + layer(f"{form}.up2", rectified(third)), middle)
    first = first + layer(f"{form}.up1", rectified(second))
    last = first + rectified(layer(f"{form}.fine", rectified(first) * inside))
    outputs = layer(f"{form}.tensor", last).float().contiguous() / 2
    return torch.stack(tensor_entries(*outputs.unbind(1)), 1)


def tensors_at(
    weights: Weights, inside: Bools, maps: Floats, facts: Floats, form: str
) -> torch.Tensor:
    """The same as (n, 6), from the (n, N_BANDS + 2) `maps` of the voxels `inside` one box."""
    inside = np.pad(inside, [(0, -length % 4) for length in inside.shape])
    volumes = np.zeros((maps.shape[1], *inside.shape), np.float32)
    volumes[:, inside] = maps.T
    given = (torch.from_numpy(np.float32(each)[None]) for each in (volumes, inside[None], facts))
    return tensors_for(weights, *given, form)[0][:, inside].T
