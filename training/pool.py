"""The scans that training draws from. They are simulated once, and kept in the work folder."""

import pickle
from collections.abc import Iterator
from pathlib import Path

from joblib import Parallel, delayed

from neurotpst.runtime.atomic import staged
from neurotpst.runtime.compiled import threads
from training.scans import Scan, random_scan


def simulate_missing(anatomy: Path, work: Path, seeds: range, is_quiet: bool) -> None:
    """Make those scans that are not in the `work` folder yet."""
    _file(work, 0).parent.mkdir(parents=True, exist_ok=True)
    missing = [seed for seed in seeds if not _file(work, seed).exists()]
    Parallel(-1, verbose=2)(delayed(_simulate)(anatomy, work, seed, is_quiet) for seed in missing)


def stored_scans(work: Path, seeds: range) -> Iterator[Scan]:
    """The scans, one at a time."""
    for seed in seeds:
        yield pickle.loads(_file(work, seed).read_bytes())


def _simulate(anatomy: Path, work: Path, seed: int, is_quiet: bool) -> None:
    file = _file(work, seed)
    with threads(1), staged([file]) as temporary:
        temporary[file].write_bytes(pickle.dumps(random_scan(anatomy, seed, is_quiet)))


def _file(work: Path, seed: int) -> Path:
    return work / "scans" / f"{seed}.pickle"
