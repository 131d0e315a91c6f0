"""Train the steering network. Run again after a stop, it goes on from its checkpoints."""

import argparse
import sys
from pathlib import Path

import torch

from neurotpst.errors import InputError
from neurotpst.runtime.compiled import threads
from training.anatomy import real_heads
from training.examples import Example
from training.export import export
from training.kinks import kinks_loss, on_its_lattice
from training.layers import initial_weights
from training.loop import Stage
from training.pool import simulate_missing, stored_scans
from training.trunk import trunk_loss

# The decoder for kinks starts from the other, and gets this share of the steps of the rest.
_SHARE_FOR_KINKS = 0.06
# Scans with next to no noise, over the others.
_SHARE_OF_QUIET = 0.12


def train(anatomy: Path, work: Path, n_scans: int, n_steps: int) -> None:
    """Both stages, with their results written into the `work` folder."""
    real_heads(anatomy)
    usual, every = range(n_scans), range(round((1 + _SHARE_OF_QUIET) * n_scans))
    simulate_missing(anatomy, work, usual, is_quiet=False)
    simulate_missing(anatomy, work, every[n_scans:], is_quiet=True)
    weights = initial_weights(seed=0)

    examples = [Example.of(scan) for scan in stored_scans(work, every)]
    n_quiet = len(every) - n_scans
    first = Stage(trunk_loss, examples, list(weights), n_steps, 0, work / "trunk.pt", n_quiet)
    weights = first.run(weights)
    examples.clear()

    scans = [each for scan in stored_scans(work, usual) for each in on_its_lattice(scan)]
    own = [name for name in weights if name.startswith("differences")]
    decoder = {name.replace("differences", "kinks"): weights[name] for name in own}
    n_steps = max(round(_SHARE_FOR_KINKS * n_steps), 1)
    second = Stage(kinks_loss, scans, list(decoder), n_steps, 1, work / "kinks.pt")
    export(second.run(weights | decoder), work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("anatomy", type=Path, help="a folder of nearly noise-free head scans")
    parser.add_argument("work", type=Path, help="a folder for scans, checkpoints and results")
    parser.add_argument("--scans", type=int, default=1200, help="how many scans to simulate")
    parser.add_argument("--steps", type=int, default=11000, help="the steps of the first stage")
    given = parser.parse_args()
    torch.set_num_threads(1)
    try:
        with threads(-1):
            train(given.anatomy, given.work, given.scans, given.steps)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
