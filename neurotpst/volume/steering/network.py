"""The steering network: a residual U-Net of three levels, whose only output is W.

Training has the same layers in PyTorch, for batches of boxes. A test holds the two together.
"""

import math
from collections.abc import Mapping
from functools import cache, partial
from importlib import resources

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.runtime import compiled
from neurotpst.runtime.lanes import WIDE, load, store, total
from neurotpst.volume.steering.convolution import Resolution
from neurotpst.volume.steering.view import N_BANDS

# It names these weights together with those of the noise's network.
WEIGHTS_VERSION = "4"
_FINE_CHANNELS = len(WIDE)
# The least and the greatest log of a third of W's trace.
_LOG_SIZES = (-5.0, 2.5)


@cache
def shipped_weights() -> dict[str, Floats]:
    """The trained arrays, by name."""
    file = resources.files(__package__).joinpath("weights.npz")
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        return {name: array.astype(np.float32) for name, array in arrays.items()}


class SteeringNetwork:
    """The `weights`, with a gain and an offset for each channel that follow from a view's `facts`.

    Features have a row of zeros, and then one for each voxel of a `Resolution`.
    """

    def __init__(self, weights: Mapping[str, Floats], facts: Floats) -> None:
        self._weights = weights
        self._context = _rectified(facts @ weights["context.kernel"] + weights["context.offset"])

    def features(self, fine: Resolution, maps: Floats) -> Floats:
        """Those of the finest level, from a view's `maps`."""
        return fine.in_parts(_FINE_CHANNELS, self._stem, maps)

    def tensors(self, fine: Resolution, first: Floats, form: str) -> Floats:
        """The (n, 6) entries of W, from the `first` features, which are used up.

        Each `form` of the penalty, "differences" or "kinks", has a decoder of its own.
        """
        middle = fine.coarser
        coarse = fine.coarser.coarser
        second = self._block(middle, fine.down(first, *self._parameters("down1")), "middle1")
        third = middle.down(_rectified(second), *self._parameters("down2"))
        third = self._block(coarse, self._block(coarse, third, "coarse1"), "coarse2")
        second = middle.up(_rectified(third), *self._parameters(f"{form}.up2"), second)
        second = self._block(middle, second, f"{form}.middle2")
        first = fine.up(_rectified(second), *self._parameters(f"{form}.up1"), first)
        del second, third
        return fine.in_parts(6, partial(self._head, form), first)[1:]

    def _stem(self, part: Resolution, maps: Floats) -> Floats:
        """Products of linear filters: like W itself, they are the same for an image's negative."""
        kernel = np.concatenate([self._parameters(name)[0] for name in ("left", "right")], axis=-1)
        no_offset = np.zeros(kernel.shape[-1], np.float32)
        filtered = part.around(maps[:, :N_BANDS].copy(), kernel, no_offset)
        products = self._dense(_products(filtered[1:]), "products")
        return products + self._dense(maps[part.core, N_BANDS:], "cover")

    def _block(self, level: Resolution, features: Floats, name: str) -> Floats:
        def added(part: Resolution, nearby: Floats) -> Floats:
            return nearby[part.core] + self._layer(part, nearby, name)

        return level.in_parts(features.shape[1], added, features)

    def _head(self, form: str, part: Resolution, nearby: Floats) -> Floats:
        last = nearby[part.core] + _rectified(self._layer(part, nearby, f"{form}.fine"))
        return np.column_stack(tensor_entries(*self._dense(last, f"{form}.tensor").T / 2))

    def _layer(self, part: Resolution, nearby: Floats, name: str) -> Floats:
        return part.around(_rectified(nearby), *self._parameters(name))[1:]

    def _dense(self, features: Floats, name: str) -> Floats:
        kernel, offset = self._parameters(name)
        outputs: Floats = features @ kernel[0] + offset
        return outputs

    def _parameters(self, name: str) -> tuple[Floats, Floats]:
        weights = self._weights
        gain, offset = self._context @ weights[f"{name}.by_context"] + weights[f"{name}.usual"]
        return weights[f"{name}.kernel"] * (1 + gain), offset


def _rectified(features: Floats) -> Floats:
    return np.maximum(features, np.float32(0))


@compiled.kernel
def _products(filtered: Floats) -> Floats:
    """Those of the two halves of the channels, which saturate as the voxel's energy grows."""
    products = np.empty((len(filtered), _FINE_CHANNELS), np.float32)
    for row in range(len(filtered)):
        left = load(filtered, 2 * row, WIDE)
        right = load(filtered, 2 * row + 1, WIDE)
        energy = total(left * left + right * right) / np.float32(_FINE_CHANNELS)
        damping = np.float32(1) / np.sqrt(np.float32(1) + energy / np.float32(2))
        store(products, row, damping * (left * right))
    return products


def tensor_entries(amount: Floats, *shape: Floats) -> list[Floats]:
    """Those of W = size · 3M² / tr M², where M − I is symmetric and traceless.

    Training calls this on PyTorch's tensors.
    """
    xx, yy, xy, xz, yz = shape
    xx, yy, zz = 1 + xx, 1 + yy, 1 - xx - yy
    square = [
        xx * xx + xy * xy + xz * xz,
        xy * xy + yy * yy + yz * yz,
        xz * xz + yz * yz + zz * zz,
        xx * xy + xy * yy + xz * yz,
        xx * xz + xy * yz + xz * zz,
        xy * xz + yy * yz + yz * zz,
    ]
    low, high = _LOG_SIZES
    size = math.e ** (low + (high - low) / (1 + math.e ** -amount.clip(-20, 20)))
    factor = 3 * size / (square[0] + square[1] + square[2])
    return [factor * entry for entry in square]
