"""The first stage: the whole network, through the solve by differences."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from neurotpst.arrays import Floats
from neurotpst.runtime.compiled import side_by_side
from neurotpst.volume.steering.view import stretches
from training.loop import Batch, Stage, Weights
from training.steering.examples import Example
from training.steering.network import initial_weights, tensors_for
from training.steering.through_differences import through_differences

# A batch's patches, how many of them are of scans whose fit is sharpened, and their edge in voxels.
_BATCH, _SHARPENED, _EDGE = 6, 1, 28
_N_VALIDATION_BATCHES = 80
# The cost of the mean squared size of W. Stiffness that gains nothing would only slow the solver.
_OF_STIFFNESS = 5e-5
# The facts of a scan are blurred by this much, so that they cannot name it.
_JITTER = 0.02
_TOLERANCE, _RATE = 0.02, 0.4


class Patches:
    """Random boxes from the examples in some `files`."""

    def __init__(self, files: Iterable[Path]) -> None:
        examples = [pickle.loads(file.read_bytes()) for file in files]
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
                [_cut(rng, each, channels[n], truth[n]) for n, each in enumerate(chosen)]
            )
            sharpening = [each.sharpening for each in chosen]
            jittered = facts + rng.normal(0, _JITTER, facts.shape)
            numbers = jittered, np.array([stretches(each) for each in facts]), sharpening
            yield channels, truth, *(torch.tensor(each, dtype=torch.float32) for each in numbers)


def _cut(
    rng: Generator, example: Example, channels: torch.Tensor, truth: torch.Tensor
) -> np.ndarray:
    """Fill both with a random box of the `example`, turned and mirrored, and return its facts."""
    spare = np.maximum(np.subtract(example.truth.shape, _EDGE), 0)
    firsts = np.clip(rng.choice(example.centres) - _EDGE // 2, 0, spare).tolist()
    box = (..., *(slice(first, first + _EDGE) for first in firsts))
    # A scanner's axis is mostly head-foot, but a slab may lie any way.
    axes = rng.permutation(3) if rng.random() < 0.35 else np.r_[rng.permutation(2), 2]
    mirrored = (np.flatnonzero(rng.random(3) < 0.5) - 3).tolist()
    for source, target in ((example.channels, channels), (example.truth, truth)):
        part = torch.from_numpy(source[box]).movedim((axes - 3).tolist(), [-3, -2, -1])
        target[(..., *map(slice, part.shape[-3:]))] = part.flip(mirrored)
    return np.append(example.by_axis[:, axes], example.overall)


def fitted(
    files: tuple[list[Path], list[Path]], n_steps: int, checkpoint: Path
) -> dict[str, torch.Tensor]:
    """The weights of the encoder and of the decoder for differences, from random ones.

    The `files` hold the examples of training and of validation.
    """
    training, validation = map(Patches, files)
    judging = list(validation.batches(range(_N_VALIDATION_BATCHES)))
    stage = Stage(_loss, training.batches, judging, n_steps, checkpoint, _RATE)
    return stage.run(initial_weights())


def _loss(weights: Weights, batch: Sequence[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    channels, truth, facts, factors, sharpening = batch
    tensors, stiffness = _steered(weights, channels, facts, factors)
    patches = (each.detach().numpy() for each in (channels[:, -4:], truth, tensors, sharpening))
    jobs = [partial(_patch_loss, *patch) for patch in zip(*patches, strict=True)]
    losses, gradients = map(np.array, zip(*side_by_side(jobs), strict=True))
    stand_in = torch.vdot(tensors.ravel(), torch.from_numpy(gradients).ravel()) / len(jobs)
    return stand_in + _OF_STIFFNESS * stiffness, torch.tensor(losses.mean())


@torch.compile(dynamic=False)
def _steered(
    weights: Weights, channels: torch.Tensor, facts: torch.Tensor, factors: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The patches' (k, x, y, z, 6) tensors, and their mean squared size."""
    inside = channels[:, -4]
    # On a processor that has it, bfloat16 is twice as quick.
    with torch.autocast("cpu"):
        tensors = tensors_for(weights, channels[:, :-4], inside[:, None], facts, "differences")
    stiffness = (tensors[:, :3].mean(1).square() * inside).sum() / inside.sum()
    return (tensors * factors[..., None, None, None]).movedim(1, -1).contiguous(), stiffness


def _patch_loss(
    channels: Floats, truth: Floats, tensors: Floats, sharpening: float
) -> tuple[float, Floats]:
    """That of one patch, and its gradient by the (x, y, z, 6) `tensors`."""
    region = channels[0] > 0
    voxels = np.flatnonzero(region)
    known, misses, weights, truth = (each.take(voxels) for each in (*channels[1:], truth))
    targets = truth + misses, truth, weights
    gradient = np.zeros((region.size, 6), np.float32)
    loss, gradient[voxels] = through_differences(
        region, known > 0, targets, tensors.reshape(-1, 6).take(voxels, 0), sharpening, _TOLERANCE
    )
    return loss, gradient
