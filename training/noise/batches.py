"""Batches of examples for the noise's network, varied so that none can be learned by heart."""

import pickle
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from neurotpst.arrays import Bools, Floats
from neurotpst.noise import bins
from neurotpst.noise.view import NoiseView

_BATCH = 32
# A real scan's statistics are never quite a simulated one's, so training blurs them by this much.
_JITTER = 0.12


class Batch(NamedTuple):
    """A view's features, and its `log_power`, with the answers."""

    of_bins: torch.Tensor
    of_shells: torch.Tensor
    of_whole: torch.Tensor
    log_power: torch.Tensor
    log_noise: torch.Tensor
    exponents: torch.Tensor
    covariance: torch.Tensor


class Examples:
    """Those in some `files`, but for any that went through a step that they are to `lack`.

    `of_noise` are the statistics of white noise.
    """

    def __init__(self, files: Iterable[Path], of_noise: Floats, lack: tuple[str, ...] = ()) -> None:
        examples = [each for file in files for each in pickle.loads(file.read_bytes())]
        examples = [each for each in examples if set(each["steps"].split()).isdisjoint(lack)]
        self._arrays = {name: np.array([each[name] for each in examples]) for name in examples[0]}
        self._of_noise = of_noise
        self.kinds = self._arrays["kind"]

    def went_through(self, step: str) -> Bools:
        """Which examples did."""
        return np.array([step in steps.split() for steps in self._arrays["steps"]])

    def varied(self, seed: int, steps: range) -> Iterator[Batch]:
        """The random batches of these `steps`."""
        for step in steps:
            rng = np.random.default_rng([seed, 2, step])
            chosen = rng.integers(len(self.kinds), size=_BATCH)
            # A scanner's axis is mostly head-foot, but a slab may lie any way.
            axes = tuple(rng.permutation(3) if rng.random() < 0.3 else (*rng.permutation(2), 2))
            view, log_noise = _varied(self._view(chosen), self._arrays["log_noise"][chosen], rng)
            view = view.turned(axes, rng.choice([-1, 1]))
            yield self._batch(chosen, view, log_noise.transpose(0, *np.add(axes, 1)))

    def plain(self) -> Iterator[Batch]:
        """All examples as they are, in order. The first ones fill up the last batch."""
        count = len(self.kinds)
        for chosen in np.resize(np.arange(count), (-(-count // _BATCH), _BATCH)):
            yield self._batch(chosen, self._view(chosen), self._arrays["log_noise"][chosen])

    def _view(self, chosen: np.ndarray) -> NoiseView:
        return NoiseView(*(self._arrays[name][chosen] for name in NoiseView.__dataclass_fields__))

    def _batch(self, chosen: np.ndarray, view: NoiseView, log_noise: np.ndarray) -> Batch:
        features = view.features(self._of_noise)
        level = (self._arrays[name][chosen] for name in ("exponents", "covariance"))
        spectra = view.log_power, log_noise.reshape(len(chosen), -1)
        arrays = *features, *spectra, *level
        return Batch(*(torch.from_numpy(np.array(each, np.float32, order="C")) for each in arrays))


def statistics_of_noise(files: Iterable[Path]) -> Floats:
    """Those of white noise, which leads at the highest frequencies in most of the examples."""
    examples = (each for file in files for each in pickle.loads(file.read_bytes()))
    highest = [each["statistics"][-3:, -3:, -3:].copy() for each in examples]
    return np.median(highest, axis=(0, 1, 2, 3)).astype(np.float16).astype(np.float32)


def _varied(view: NoiseView, log_noise: np.ndarray, rng: Generator) -> tuple[NoiseView, np.ndarray]:
    """Scans much like these, so that none can be learned by heart, and their noise.

    Some are filtered lightly, which leaves the statistics of a whitened image as they are. In all,
    the anatomy's spectrum is tilted a little.
    """
    count, n_statistics = len(log_noise), view.statistics.shape[-1]

    def normal(*shape: int) -> np.ndarray:
        return _JITTER * rng.standard_normal((count, *shape), np.float32)

    sds = rng.uniform(0.2, 0.6, (count, 1)) * (rng.random((count, 1)) < 0.25) * (1 + normal(3))
    filters = -np.einsum("ka,xyza->kxyz", (2 * np.pi * sds) ** 2, bins.FREQUENCIES**2)
    anatomy = 1 - np.exp(np.minimum(log_noise - view.spectra[..., 0], 0))
    tilts = np.einsum("ka,xyza->kxyz", normal(3), np.log(bins.FREQUENCIES) + 2) + normal(1, 1, 1)
    spectra = view.spectra + np.float32(filters + anatomy**2 * tilts)[..., None]
    statistics = view.statistics * (1 + normal(1, 1, 1, n_statistics))
    facts = view.by_axis + normal(3, 3) / 2, view.overall + normal(3)
    return NoiseView(spectra, statistics, *facts), log_noise + np.float32(filters)
