"""The whole training: which scans are simulated, and in which order the networks learn."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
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


class _Population(NamedTuple):
    """Subjects that take these `kinds` in turn and are numbered from `first`, and their scans.

    `counts` has the numbers of subjects, and of the scans of each stage.
    """

    kinds: tuple[str, ...]
    first: int
    counts: dict[str, int]


_POPULATIONS = (
    # Anything that may be given, so that the networks know when to doubt.
    _Population(
        (*("real", "pet") * 3, "synthetic", "pet", "uptake", "object", "coarse", "object"),
        0,
        {"subjects": 4200, "noise": 15_000, "trunk": 2400, "kinks": 300},
    ),
    # More of the scans whose noise is hardest to tell from their anatomy.
    _Population(
        (*("pet", "pet", "pet", "diffusion") * 2, "real", "uptake"),
        6_000_000,
        {"subjects": 4400, "noise": 15_000, "trunk": 1800, "kinks": 400},
    ),
)
_STEPS = {"noise": 20_000, "trunk": 27_000, "kinks": 400}
_N_MEMBERS, _SCANS_IN_A_FILE = 2, 25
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
        makers = {}
        for population in _POPULATIONS:
            seeds = self._numbers(population, "noise")
            subjects = self._subjects(population, len(seeds))
            for start in range(0, len(seeds), _SCANS_IN_A_FILE):
                run = seeds[start : start + _SCANS_IN_A_FILE]
                makers[self._file("noise", run[0])] = partial(examples, self.work, run, subjects)
        return make_missing(makers)

    def for_steering(self, stage: str) -> list[Path]:
        """Files of one scan each, for the `stage` "trunk" or "kinks"."""
        make, makers = example_of if stage == "trunk" else assessed_scan, {}
        for population in _POPULATIONS:
            seeds = self._numbers(population, stage)
            subjects = self._subjects(population, len(seeds))
            for seed, subject in zip(seeds, subjects, strict=True):
                makers[self._file(stage, seed)] = partial(make, self.work, seed, subject)
        return make_missing(makers)

    def _subjects(self, population: _Population, n_scans: int) -> range:
        numbers, kinds = self._numbers(population, "subjects")[:n_scans], population.kinds
        makers = {
            subject_file(self.work, n): partial(
                random_subject, self.heads, kinds[n % len(kinds)], n
            )
            for n in numbers
        }
        make_missing(makers)
        return numbers

    def _numbers(self, population: _Population, of: str) -> range:
        first = self.first + population.first
        return range(first, first + max(round(self.share * population.counts[of]), 12))

    def _file(self, folder: str, seed: int) -> Path:
        return self.work / folder / f"{seed}.pickle"


def train(anatomy: Path, work: Path, checkout: Path, scale: float) -> None:
    """Train both networks, with `scale` times the usual scans and steps, into the `checkout`.

    Neither depends on the other.
    """
    training = _Scans(listed_heads(anatomy, "training"), work, 0, scale)
    validation = _Scans(
        listed_heads(anatomy, "validation"), work, _VALIDATION_FIRST, scale * _VALIDATION_SHARE
    )
    steps = {stage: max(round(scale * count), 1) for stage, count in _STEPS.items()}
    for name, learn in (("noise", _learn_noise), ("steering", _learn_steering)):
        if not (finished := work / f"{name}.npz").exists():
            save_arrays(finished, learn(training, validation, steps))
    steering = np.load(work / "steering.npz")
    save_arrays(checkout / "neurotpst/noise/weights.npz", np.load(work / "noise.npz"))
    save_arrays(checkout / "neurotpst/volume/steering/weights.npz", steering)
    save_arrays(checkout / "tests/volume/steering/trained_outputs.npz", trained_outputs(steering))


def _learn_noise(
    training: _Scans, validation: _Scans, steps: dict[str, int]
) -> dict[str, np.ndarray]:
    files, work = (training.for_noise(), validation.for_noise()), training.work
    of_noise = statistics_of_noise(files[0])
    *members, lacking = Parallel(-1)(
        delayed(noise.member)(files, of_noise, lack, seed, steps["noise"], work / f"noise{seed}.pt")
        for seed, lack in enumerate([()] * _N_MEMBERS + [noise.HELD_OUT])
    )
    table = noise.report(members, lacking, Examples(files[1], of_noise))
    (work / "validation.md").write_text("\n".join(table) + "\n")
    return noise.shipped_arrays(members, of_noise)


def _learn_steering(
    training: _Scans, validation: _Scans, steps: dict[str, int]
) -> dict[str, np.ndarray]:
    files = training.for_steering("trunk"), validation.for_steering("trunk")
    weights = trunk.fitted(files, steps["trunk"], training.work / "trunk.pt")
    files = training.for_steering("kinks"), validation.for_steering("kinks")
    weights |= kinks.fitted(weights, files, steps["kinks"], training.work / "kinks.pt")
    return {name: each.half().numpy() for name, each in weights.items()}
