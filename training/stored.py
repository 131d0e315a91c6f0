"""Results that are kept in the work folder, so that a run that was stopped can go on."""

import pickle
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from neurotpst.files.atomic import staged
from neurotpst.runtime.compiled import threads


def make_missing(makers: Mapping[Path, Callable[[], Any]]) -> list[Path]:
    """Pickle each maker's result into its file, on all cores, unless that file is there."""
    missing, began = {file: make for file, make in makers.items() if not file.exists()}, time.time()
    if missing:
        Parallel(-1)(delayed(_make)(file, make) for file, make in missing.items())
        folder = next(iter(missing)).parent.name
        print(f"{folder}: {len(missing):,} files in {time.time() - began:.0f} s", flush=True)
    return list(makers)


def save_arrays(file: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """As a compressed `.npz`, whole or not at all."""
    with staged([file]) as temporary:
        np.savez_compressed(temporary[file], **arrays)


def _make(file: Path, make: Callable[[], Any]) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with threads(1), staged([file]) as temporary:
        temporary[file].write_bytes(pickle.dumps(make()))
