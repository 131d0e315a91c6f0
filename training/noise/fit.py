"""Fitting the noise's network: a few members, each from a start of its own."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import smooth_l1_loss

from neurotpst.arrays import Floats
from neurotpst.noise import bins
from neurotpst.noise.network import N_BLOCKS, NoiseNetwork, Prediction
from neurotpst.noise.view import SHELL_MEANS, SHELLS
from neurotpst.runtime.compiled import threads
from training.loop import Stage, Weights, rectified
from training.noise.batches import Batch, Examples

# One more member never sees these kinds of step. It shows how a new kind would be read.
HELD_OUT = "warped", "floor", "averaged"

_BIN_WIDTH, _SHELL_WIDTH, _HEADS = 32, 56, 3
# The SDs, in voxels, of Gaussians after which the noise's SD counts. The network gives its doubt
# for the first and the last.
_SDS = np.array([0, 0.8, 1.6, 3.2])
# What an error in each of those counts, one in the level's map, and one in a doubt.
_OF_THE_SDS, _OF_THE_LEVEL, _OF_DOUBTS = (0.6, 0.4, 0.35, 0.3), 1.0, 0.07
_RATE = 0.7
_SHELLS = {"shells": torch.from_numpy(SHELLS), "shell_means": torch.from_numpy(SHELL_MEANS)}
_PASSED = torch.tensor(
    np.log(bins.VOLUMES).ravel() - np.square(2 * np.pi * np.outer(_SDS, bins.RADII))
).float()


class _TrainedNetwork(NoiseNetwork):
    rectified = staticmethod(rectified)


def member(
    files: tuple[list[Path], list[Path]],
    of_noise: Floats,
    lack: tuple[str, ...],
    seed: int,
    n_steps: int,
    checkpoint: Path,
) -> dict[str, torch.Tensor]:
    """One network's weights, from random ones, on one core.

    The `files` hold the examples of training and of validation, of which it sees none that went
    through a step that it is to `lack`.
    """
    training, validation = (Examples(each, of_noise, lack) for each in files)
    judging, batches = list(validation.plain()), partial(training.varied, seed)
    torch.set_num_threads(1)
    with threads(1):
        stage = Stage(
            torch.compile(_loss, dynamic=False), batches, judging, n_steps, checkpoint, _RATE
        )
        return stage.run(_initial_weights(judging[0], seed))


def shipped_arrays(members: list[Weights], of_noise: Floats) -> dict[str, np.ndarray]:
    """What the package's file holds."""
    whole = [{**each, **_SHELLS, "of_noise": torch.from_numpy(of_noise)} for each in members]
    return {name: torch.stack([each[name] for each in whole]).half().numpy() for name in whole[0]}


def report(members: list[Weights], lacking: Weights, validation: Examples) -> Iterator[str]:
    """The lines of a table: how well the `members` read the level, and one `lacking` some steps."""
    misses = np.array([_misses(each, validation) for each in (*members, lacking)])
    groups = {kind: validation.kinds == kind for kind in np.unique(validation.kinds)}
    is_loud = validation.kinds != "quiet"
    groups |= {step: is_loud & validation.went_through(step) for step in HELD_OUT}
    groups["none of those"] = is_loud & ~np.any([groups[step] for step in HELD_OUT], axis=0)
    yield "| Scans | Count | Trained on all steps | Trained without those held out |"
    yield "| --- | --- | --- | --- |"
    for name, chosen in groups.items():
        cells = (
            f"{np.median(own):.3f}, {np.mean(own < np.log(1.2)):.0%}"
            for own in np.split(misses[:, chosen], [-1])
        )
        yield f"| {name} | {chosen.sum()} | {' | '.join(cells)} |"


def _misses(weights: Weights, examples: Examples) -> Floats:
    """Those of the log of each example's SD."""
    misses = []
    for batch in examples.plain():
        found = batch.log_power + _outputs(weights, batch).log_shares
        misses.append((_log_sds(found) - _log_sds(batch.log_noise))[:, 0].abs())
    return torch.cat(misses).numpy()[: len(examples.kinds)]


def _loss(weights: Weights, tensors: Sequence[torch.Tensor]) -> tuple[torch.Tensor, torch.Tensor]:
    batch = Batch(*tensors)
    # On a processor that has it, bfloat16 is twice as quick.
    with torch.autocast("cpu"):
        outputs = _outputs(weights, batch)
    found, true = batch.log_power + outputs.log_shares, batch.log_noise
    # Half by the noise's power, and half evenly over the shells.
    shares = (torch.softmax(true + _PASSED[0], 1) + _SHELLS["shell_means"].mean(0)) / 2
    misses = smooth_l1_loss(found, true, reduction="none", beta=0.1)
    of_sds = (_log_sds(found) - _log_sds(true)).abs()
    of_noise = (shares * misses).sum(1) + of_sds @ torch.tensor(_OF_THE_SDS)
    of_doubts = (shares * _surprise(misses + 0.05, outputs.bin_doubts)).sum(1)
    of_doubts = of_doubts + _surprise(of_sds[:, [0, -1]], outputs.doubts).mean(1)
    # The RMS distance of the level's log from that under the best exponents.
    away = outputs.exponents - batch.exponents
    of_level = (away[:, None] @ batch.covariance @ away[..., None]).ravel().abs()
    of_others = _OF_DOUBTS * of_doubts + _OF_THE_LEVEL * (of_level + 1e-3).sqrt()
    # Precision matters most where it can be had. A scan that cannot be read is only to be flagged.
    care = (0.15 / (outputs.doubts[:, 0].detach().exp() + 0.1)).sqrt().clip(min=0.4)
    return (care * of_noise + of_others).mean(), (of_noise + of_others).mean()


def _outputs(weights: Weights, batch: Batch) -> Prediction:
    return _TrainedNetwork({**weights, **_SHELLS})(batch.of_bins, batch.of_shells, batch.of_whole)


def _log_sds(log_power: torch.Tensor) -> torch.Tensor:
    """From (..., bins) spectra to the (..., 4) logs of the SD after each Gaussian."""
    return (log_power[..., None, :] + _PASSED).logsumexp(-1) / 2


def _surprise(misses: torch.Tensor, doubts: torch.Tensor) -> torch.Tensor:
    """The negative log likelihood of Laplace's distribution. It teaches only the `doubts`."""
    return misses.detach() * torch.exp(-doubts.clip(min=-5)) + doubts.clip(min=-5)


def _initial_weights(batch: Batch, seed: int) -> dict[str, torch.Tensor]:
    rng = np.random.default_rng([seed, 3])
    n_shells, side = len(SHELL_MEANS), bins.SHAPE[0]
    n_bin, n_shell, n_whole = (each.shape[-1] for each in batch[:3])
    narrow, wide = _BIN_WIDTH, _SHELL_WIDTH
    # Each layer's inputs, outputs and gain.
    layers = {
        "whole": (n_whole, wide, 0.5),
        "whole_to_bins": (wide, narrow, 0.3),
        "bins": (n_bin, narrow, 0.7),
        "shells": (n_shell, wide, 0.7),
        "summary": (wide, wide, 0.5),
        "outputs": (wide, 5, 0.1),
        "bin_outputs": (narrow, 4, 0.1),
    }
    weights = {"shell_places": rng.normal(0, 0.2, (n_shells, wide))}
    for block in (f"block{number}" for number in range(N_BLOCKS)):
        weights[f"{block}.along"] = (np.eye(side, k=1) + np.eye(side, k=-1)) * rng.normal(
            0, 0.3, (side, side)
        )
        shifts = [np.eye(n_shells, k=1), np.eye(n_shells, k=-1), np.full((n_shells,) * 2, 0.1)]
        weights[f"{block}.across"] = np.array(shifts[:_HEADS])
        layers |= {
            f"{block}.pool": (narrow, wide, 0.7),
            f"{block}.own": (wide, 2 * wide, 1),
            f"{block}.others": (_HEADS * wide, 2 * wide, 0.7),
            f"{block}.shells": (2 * wide, wide, 0.4),
            f"{block}.bin": (narrow, 2 * narrow, 0.8),
            f"{block}.near": (narrow, 2 * narrow, 0.4),
            f"{block}.spread": (wide, 2 * narrow, 0.6),
            f"{block}.bins": (2 * narrow, narrow, 0.4),
        }
    for name, (inputs, outputs, gain) in layers.items():
        weights[f"{name}.kernel"] = rng.normal(0, gain / np.sqrt(inputs), (inputs, outputs))
        if not name.endswith((".bin", ".near", ".bins")):
            weights[f"{name}.offset"] = np.zeros(outputs)
    return {name: torch.tensor(array, dtype=torch.float32) for name, array in weights.items()}
