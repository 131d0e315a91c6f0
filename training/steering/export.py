"""Writing the weights for the package, and what the trained network gives, for its tests."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from neurotpst.arrays import Floats
from neurotpst.runtime.atomic import staged
from neurotpst.volume.steering.network import Network
from neurotpst.volume.steering.view import N_BANDS
from training.scans.anatomy import field
from training.steering.layers import N_FACTS, TrainedLevel
from training.steering.trunk import features


def export(weights: Mapping[str, torch.Tensor], folder: Path) -> None:
    """Write the weights, and `trained_outputs.npz` for random maps in a ragged mask."""
    rng = np.random.default_rng(0)
    inside = field(rng, (13, 11, 10), 2) > -0.3
    bands = [field(rng, inside.shape, sd)[inside] for sd in np.linspace(0, 1.5, N_BANDS)]
    maps = np.column_stack([*bands, np.ones(len(bands[0])), 0.2 * abs(bands[-1])])
    maps, facts = maps.astype(np.float16), rng.normal(0, 0.3, N_FACTS).astype(np.float32)
    level = _DenseLevel(inside)
    network = Network(weights, torch.from_numpy(facts))
    encoded = network.encoded(level, features(maps))
    outputs = {form: network.tensors(level, encoded, form) for form in ("differences", "kinks")}
    inputs = {"inside": inside, "maps": maps, "facts": facts}
    files = {
        folder / "steering_weights.npz": {
            name: each.half().numpy() for name, each in weights.items()
        },
        folder / "trained_outputs.npz": inputs | {n: each.numpy() for n, each in outputs.items()},
    }
    with staged(list(files)) as temporary:
        for file, arrays in files.items():
            np.savez_compressed(temporary[file], **arrays)


class _DenseLevel(TrainedLevel):
    """On PyTorch's own convolutions, so that the outputs owe nothing to the package's."""

    def around(self, rows: Floats, kernel: Floats, offset: Floats) -> Floats:
        volume = torch.conv3d(self._volume(rows), _cube(kernel), offset, padding="same")
        return self._of_voxels(volume)

    def down(self, rows: Floats, kernel: Floats, offset: Floats) -> Floats:
        padding = [n for length in self.inside.shape[::-1] for n in (0, length % 2)]
        even = torch.nn.functional.pad(self._volume(rows), padding)
        return self.coarser._of_voxels(torch.conv3d(even, _cube(kernel), offset, stride=2))

    def up(self, rows: Floats, kernel: Floats, offset: Floats, onto: Floats) -> Floats:
        cube = _cube(kernel).swapaxes(0, 1)
        even = torch.conv_transpose3d(self.coarser._volume(rows), cube, offset, stride=2)
        return onto + self._of_voxels(even[:, *map(slice, self.inside.shape)])

    def _volume(self, rows: Floats) -> torch.Tensor:
        volume = torch.zeros(rows.shape[1], *self.inside.shape)
        volume[:, self.inside] = rows[1:].T
        return volume

    def _of_voxels(self, volume: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.pad(volume[:, self.inside].T, (0, 0, 1, 0))


def _cube(kernel: torch.Tensor) -> torch.Tensor:
    """(out, in, x, y, z) from (taps, in, out)."""
    width = round(len(kernel) ** (1 / 3))
    return kernel.permute(2, 1, 0).unflatten(2, (width,) * 3)
