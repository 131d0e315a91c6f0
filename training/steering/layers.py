"""The package's convolutions with their gradients, and the weights that training starts from."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from neurotpst.arrays import Floats, Ints
from neurotpst.runtime.compiled import kernel
from neurotpst.runtime.lanes import load, store
from neurotpst.volume.steering.convolution import LANES, Level, Taps, gathered
from neurotpst.volume.steering.view import N_BANDS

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
# The voxels whose features stay in the cache while every tap passes over them.
_CHUNK = 128


def initial_weights(seed: int, start: Path | None) -> dict[str, torch.Tensor]:
    """Random kernels that keep the features' size about as it is, and outputs that are near 0.

    The layers of a file to `start` from replace them. Facts that it did not know count for nothing.
    """
    rng = np.random.default_rng([seed, 1])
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
    if start:
        with np.load(start, allow_pickle=False) as stored:
            own = (name for name in stored if name.replace("kinks", "differences") in weights)
            weights |= {name: stored[name] for name in own}
        kernel = weights["context.kernel"]
        weights["context.kernel"] = np.pad(kernel, [(0, N_FACTS - len(kernel)), (0, 0)])
    return {name: torch.tensor(array, dtype=torch.float32) for name, array in weights.items()}


class TrainedLevel(Level):
    """A `Level` for tensors."""

    join = staticmethod(torch.column_stack)

    def in_parts(self, width: int, compute: Any, *features: Any) -> Any:
        """A patch is one part."""
        return torch.nn.functional.pad(compute(self, *features), (0, 0, 1, 0))

    def around(self, features: Any, kernel: Any, offset: Any) -> Any:
        """As `Level.around`."""
        return _Convolution.apply(features, kernel, offset, self, "around")

    def down(self, features: Any, kernel: Any, offset: Any) -> Any:
        """As `Level.down`."""
        return _Convolution.apply(features, kernel, offset, self, "down")

    def up(self, features: Any, kernel: Any, offset: Any, onto: Any) -> Any:
        """As `Level.up`, but not in place."""
        return onto + _Convolution.apply(features, kernel, offset, self, "up")


def _convolved(level: Level, way: str, features: Floats, kernel: Floats, offset: Floats) -> Floats:
    if way != "up":
        return getattr(Level, way)(level, features, kernel, offset)
    zeros = np.zeros((np.count_nonzero(level.inside) + 1, len(offset)), np.float32)
    return Level.up(level, features, kernel, offset, zeros)


class _Convolution(torch.autograd.Function):
    """It skips what is outside the mask, and on a processor is twice as quick as `conv3d`."""

    @staticmethod
    def forward(context: Any, *given: Any) -> torch.Tensor:
        *tensors, level, way = given
        features, kernel, offset = (each.detach().contiguous().numpy() for each in tensors)
        context.kept = features, kernel, level, way
        return torch.from_numpy(_convolved(level, way, features, kernel, offset))

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        slopes = gradients(
            *context.kept, gradient.contiguous().numpy(), context.needs_input_grad[0]
        )
        return *(None if each is None else torch.from_numpy(each) for each in slopes), None, None


def gradients(
    features: Floats, kernel: Floats, level: Level, way: str, slopes: Floats, of_features: bool
) -> tuple[Floats | None, Floats, Floats]:
    """Those of a convolution's features, kernel and offset, from the `slopes` of its output."""
    taps = level.neighbours(len(kernel)) if way == "around" else level.blocks
    back, nothing = kernel.swapaxes(1, 2), np.zeros(features.shape[1], np.float32)
    of_offset = np.ones(len(slopes) - 1, np.float32) @ slopes[1:]
    if way == "up":
        slopes[0] = 0
        of_kernel = _correlated(taps, slopes, features).swapaxes(1, 2)
        return gathered(taps, slopes, back, nothing), of_kernel, of_offset
    of_kernel = _correlated(taps, features, slopes)
    if not of_features:
        return None, of_kernel, of_offset
    if way == "down":
        return _convolved(level, "up", slopes, back, nothing), of_kernel, of_offset
    slopes[0] = 0
    return gathered(taps, slopes, back[::-1], nothing), of_kernel, of_offset


def _correlated(taps: Taps, inputs: Floats, outputs: Floats) -> Floats:
    """(taps, in, out): the sums of the products of the `outputs` with the `inputs` they read."""
    if len(taps.steps) == 1:
        return np.asarray(inputs.T @ outputs)[None]
    sums = np.zeros((len(taps.steps), inputs.shape[1], outputs.shape[1]), np.float32)
    rows = np.empty(_CHUNK, np.uint32)
    _correlate(
        *taps, inputs, outputs[1:].reshape(-1, len(LANES)), rows, sums.reshape(-1, len(LANES))
    )
    return sums


@kernel
def _correlate(
    rows: Ints, places: Ints, steps: Ints, inputs: Floats, outputs: Floats, read: Ints, sums: Floats
) -> None:
    groups, width = len(outputs) // len(places), inputs.shape[1]
    for first in range(0, len(places), _CHUNK):
        count = min(_CHUNK, len(places) - first)
        for tap in range(len(steps)):
            for voxel in range(count):
                read[voxel] = rows[places[first + voxel] + steps[tap]]
            for channel in range(0, width, 4):
                for group in range(groups):
                    at = (tap * width + channel) * groups + group
                    a, b = load(sums, at, LANES), load(sums, at + groups, LANES)
                    c, d = load(sums, at + 2 * groups, LANES), load(sums, at + 3 * groups, LANES)
                    line, k = first * groups + group, np.uint64(channel)
                    for row in read[:count]:
                        x, slope = inputs[row], load(outputs, line, LANES)
                        a, b = a + x[k] * slope, b + x[k + np.uint64(1)] * slope
                        c, d = c + x[k + np.uint64(2)] * slope, d + x[k + np.uint64(3)] * slope
                        line += groups
                    store(sums, at, a)
                    store(sums, at + groups, b)
                    store(sums, at + 2 * groups, c)
                    store(sums, at + 3 * groups, d)
