"""The whole training: which scans are simulated, and in which order the networks learn."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from joblib import Parallel, delayed

from training.manifest import listed_heads
from training.noise import fit as noise
from training.noise.batches import Examples, statistics_of_noise
from training.noise.examples import examples
from training.scans.subjects import random_subject, subject_file
from training.steering import kinks, trunk
from training.steering.examples import example_of
from training.steering.export import trained_outputs
from training.steering.scans import assessed_scan
from training.stored import make_missing, save_arrays

_N_SUBJECTS, _N_MEMBERS = 4200, 3
_NOISE_SCANS, _NOISE_STEPS, _SCANS_IN_A_FILE = 15_000, 12_000, 25
_TRUNK_SCANS, _TRUNK_STEPS = 2400, 11_500
_KINKS_SCANS, _KINKS_STEPS = 600, 300
# Validation has this share as many subjects and scans. Their numbers begin far from training's.
_VALIDATION_SHARE, _VALIDATION_FIRST = 0.08, 12_000_000


@dataclass(frozen=True)
class _Scans:
    """Those of training or of validation: from their own `heads`, and with seeds from `first` on.

    There are `share` times the usual number of everything.
    """

    heads: tuple[Path, ...]
    work: Path
    first: int
    share: float

    def for_noise(self) -> list[Path]:
        """Files of examples."""
        seeds, subjects = self._numbers(_NOISE_SCANS), self._subjects(_NOISE_SCANS)
        runs = [seeds[n : n + _SCANS_IN_A_FILE] for n in range(0, len(seeds), _SCANS_IN_A_FILE)]
        makers = {
            self._file("noise", run[0]): partial(examples, self.work, run, subjects) for run in runs
        }
        return make_missing(makers)

    def for_steering(self, stage: str) -> list[Path]:
        """Files of one scan each, for the `stage` "trunk" or "kinks"."""
        make, count = (
            (example_of, _TRUNK_SCANS) if stage == "trunk" else (assessed_scan, _KINKS_SCANS)
        )
        subjects = self._subjects(count)
        makers = {
            self._file(stage, seed): partial(make, self.work, seed, subjects[seed % len(subjects)])
            for seed in self._numbers(count)
        }
        return make_missing(makers)

    def _subjects(self, n_scans: int) -> range:
        numbers = self._numbers(min(_N_SUBJECTS, n_scans))
        make_missing(
            {subject_file(self.work, n): partial(random_subject, self.heads, n) for n in numbers}
        )
        return numbers

    def _numbers(self, usual: int) -> range:
        return range(self.first, self.first + max(round(self.share * usual), 12))

    def _file(self, folder: str, seed: int) -> Path:
        return self.work / folder / f"{seed}.pickle"


def train(anatomy: Path, work: Path, checkout: Path, scale: float) -> None:
    """Train both networks, with `scale` times the usual scans and steps, into the `checkout`."""
    training = _Scans(listed_heads(anatomy, "training"), work, 0, scale)
    validation = _Scans(
        listed_heads(anatomy, "validation"), work, _VALIDATION_FIRST, scale * _VALIDATION_SHARE
    )
    noise_steps, trunk_steps, kinks_steps = (
        max(round(scale * each), 1) for each in (_NOISE_STEPS, _TRUNK_STEPS, _KINKS_STEPS)
    )

    if not (finished := work / "noise.npz").exists():
        _train_noise(training, validation, noise_steps, finished)
    # The steering learns from what the package reads with these, mistakes included.
    save_arrays(checkout / "neurotpst/noise/weights.npz", np.load(finished))

    if not (finished := work / "trunk.npz").exists():
        patches = (trunk.Patches(each.for_steering("trunk")) for each in (training, validation))
        weights = trunk.fitted(*patches, trunk_steps, work / "trunk.pt")
        save_arrays(finished, {name: each.numpy() for name, each in weights.items()})
    weights = {name: torch.from_numpy(each) for name, each in np.load(finished).items()}

    files = training.for_steering("kinks"), validation.for_steering("kinks")
    weights |= kinks.fitted(weights, files, kinks_steps, work / "kinks.pt")
    halved = {name: each.half().numpy() for name, each in weights.items()}
    save_arrays(checkout / "neurotpst/volume/steering/weights.npz", halved)
    save_arrays(checkout / "tests/volume/steering/trained_outputs.npz", trained_outputs(weights))


def _train_noise(training: _Scans, validation: _Scans, n_steps: int, result: Path) -> None:
    files, work = (training.for_noise(), validation.for_noise()), training.work
    of_noise = statistics_of_noise(files[0])
    *members, lacking = Parallel(-1)(
        delayed(noise.member)(files, of_noise, lack, seed, n_steps, work / f"noise{seed}.pt")
        for seed, lack in enumerate([()] * _N_MEMBERS + [noise.HELD_OUT])
    )
    table = noise.report(members, lacking, Examples(files[1], of_noise))
    (work / "validation.md").write_text("\n".join(table) + "\n")
    save_arrays(result, noise.shipped_arrays(members, of_noise))
