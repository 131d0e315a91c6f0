"""The first stage: the whole network, through the solve by differences."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from neurotpst.volume.steering.view import stretches
from training.loop import Batch, Stage, Weights
from training.steering.examples import Example
from training.steering.network import initial_weights, tensors_for
from training.steering.through_differences import through_differences

# A batch's patches, how many of them are of scans whose fit is sharpened, and their edge in voxels.
_BATCH, _SHARPENED, _EDGE = 6, 1, 28
_N_VALIDATION_BATCHES = 48
# The cost of the mean squared size of W. Stiffness that gains nothing would only slow the solver.
_OF_STIFFNESS = 5e-5
# The facts of a scan are blurred by this much, so that they cannot name it.
_JITTER = 0.02
_N_CENTRES = 256


class Patches:
    """Random boxes from the examples in some `files`."""

    def __init__(self, files: Iterable[Path]) -> None:
        examples = [_Held(pickle.loads(file.read_bytes())) for file in files]
        self._plain = [each for each in examples if not each.sharpening]
        self._sharpened = [each for each in examples if each.sharpening] or self._plain

    def batches(self, steps: range) -> Iterator[Batch]:
        """Those of these `steps`."""
        for step in steps:
            rng = np.random.default_rng([step, 5])
            pools = [self._sharpened] * _SHARPENED + [self._plain] * (_BATCH - _SHARPENED)
            chosen = [pool[rng.integers(len(pool))] for pool in pools]
            channels = torch.zeros(_BATCH, len(chosen[0].channels), *[_EDGE] * 3)
            truth = torch.zeros_like(channels[:, 0])
            facts = np.array(
                [each.cut(rng, channels[n], truth[n]) for n, each in enumerate(chosen)]
            )
            sharpening = [each.sharpening for each in chosen[:_SHARPENED]]
            jittered = facts + rng.normal(0, _JITTER, facts.shape)
            numbers = jittered, np.array([stretches(each) for each in facts]), sharpening
            yield channels, truth, *(torch.tensor(each, dtype=torch.float32) for each in numbers)


class _Held:
    """An `example` as tensors, with places at which to cut it."""

    def __init__(self, example: Example) -> None:
        self.channels = torch.from_numpy(example.channels)
        self.sharpening = example.sharpening
        self._truth = torch.from_numpy(example.truth)
        self._by_axis = example.by_axis
        self._overall = example.overall
        known = np.flatnonzero(example.channels[-3].view(np.int16))
        known = known if len(known) else np.flatnonzero(example.channels[-4])
        chosen = np.random.default_rng(0).choice(known, _N_CENTRES)
        self._centres = np.transpose(np.unravel_index(chosen, example.truth.shape))

    def cut(self, rng: Generator, channels: torch.Tensor, truth: torch.Tensor) -> np.ndarray:
        """Fill both with a random box, turned and mirrored at random, and return its facts."""
        spare = np.maximum(np.subtract(self._truth.shape, _EDGE), 0)
        firsts = np.clip(self._centres[rng.integers(_N_CENTRES)] - _EDGE // 2, 0, spare).tolist()
        box = (..., *(slice(first, first + _EDGE) for first in firsts))
        # A scanner's axis is mostly head-foot, but a slab may lie any way.
        axes = rng.permutation(3) if rng.random() < 0.35 else np.r_[rng.permutation(2), 2]
        mirrored = (np.flatnonzero(rng.random(3) < 0.5) - 3).tolist()
        for source, target in ((self.channels, channels), (self._truth, truth)):
            part = source[box].movedim((axes - 3).tolist(), [-3, -2, -1]).flip(mirrored)
            target[(..., *map(slice, part.shape[-3:]))] = part
        return np.append(self._by_axis[:, axes], self._overall)


def fitted(
    training: Patches, validation: Patches, n_steps: int, checkpoint: Path
) -> dict[str, torch.Tensor]:
    """The weights of the encoder and of the decoder for differences, from random ones."""
    judging = list(validation.batches(range(_N_VALIDATION_BATCHES)))
    return Stage(_loss, training.batches, judging, n_steps, checkpoint).run(initial_weights())


def _loss(weights: Weights, batch: Sequence[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    channels, truth, facts, factors, sharpening = batch
    inside, known, misses, counts = channels[:, -4:].unbind(1)
    # On a processor that has it, bfloat16 is a third quicker.
    with torch.autocast("cpu"):
        tensors = tensors_for(weights, channels[:, :-4], inside[:, None], facts, "differences")
    stiffness = (tensors[:, :3].mean(1).square() * inside).sum() / inside.sum()
    tensors = tensors * factors[..., None, None, None]
    volumes = inside, known, truth + misses, truth, counts
    stand_in, losses = through_differences(tensors, volumes, sharpening)
    return stand_in / len(losses) + _OF_STIFFNESS * stiffness, losses.mean()
