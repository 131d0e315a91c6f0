"""Whole commands' time and memory: ``speed.py TABLE``."""

import argparse
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import images
import mri
import numpy as np
import scans
from commands import compile_package, denoise_command, measure, peer_command
from markdown_rows import print_table
from scipy import ndimage

from neurotpst.simulate.anatomy import template_head
from neurotpst.simulate.phantom import Phantom
from phantoms.guided import Patient
from phantoms.parcelled import parcelled
from phantoms.protocols import PROTOCOLS


def at_one_mm(case):
    def finer(volume):
        return ndimage.zoom(volume.astype(np.float32), 2, order=1, mode="nearest", grid_mode=True)

    affine = case.affine @ np.diag([0.5, 0.5, 0.5, 1])
    return Phantom(finer(case.truth), finer(case.noisy), finer(case.mask) > 0.5, affine)


def row(name, command, other, baseline, repeats, env=None):
    """A run is timed in turn with the run that it is compared with."""
    rounds = [[measure(command, env), measure(baseline)] for _ in range(repeats)]
    (seconds, memory), (its, _) = np.median(rounds, axis=0)
    ratio = f"{seconds / its:.2f}"
    return {"Run": name, "Seconds": seconds, "Times": ratio, "That of": other, "GB": memory}


def pet(folder, repeats):
    (scan,), white, output = scans.draws("osem", 1), images.phantom("brain", 0), folder / "o.nii.gz"
    faint = replace(white, noisy=white.truth + 15 * (white.noisy - white.truth))
    cases = scan, at_one_mm(scan), faint
    files = [images.save(case, Path(tempfile.mkdtemp(dir=folder))) for case in cases]
    default, fine, heavy = (denoise_command(*paths, output) for paths in files)
    gaussians = [("`smooth_img`", peer_command(image, output)) for image, _ in files]
    head, labels = template_head(person=1), folder / "labels.nii.gz"
    parcelled(head, PROTOCOLS["osem"], ()).labels_img.to_filename(labels)
    Patient(head).mri().to_filename(guide := folder / "t1.nii.gz")
    correction = "--labels", labels, "--atlas", labels, "--psf", "auto"
    frames = np.stack([repeat.noisy for repeat in scans.draws("osem", 30)], axis=-1)
    scan.image(frames).to_filename(repeats_file := folder / "repeats.nii.gz")
    runs = {
        "No option": (default, *gaussians[0]),
        "`--no-adaptive`": ([*default, "--no-adaptive"], *gaussians[0]),
        "`--fwhm 16`": ([*default, "--fwhm", 16], *gaussians[0]),
        "Resampled to 1 mm": (fine, *gaussians[1]),
        "`brain` with noise of SD 3": (heavy, *gaussians[2]),
        "`--bootstrap 100`": ([*default, "--bootstrap", 100], "No option", default),
        "30 repeats": (denoise_command(repeats_file, files[0][1], output), "No option", default),
        "`--guide`, with a 1 mm T1": ([*default, "--guide", guide], "No option", default),
        "`--psf auto`, with a table of 118 labels": ([*default, *correction], "No option", default),
    }
    for command in (
        [*default, "--bootstrap", 3],
        [*default, "--fwhm", 16],
        [*default, *correction],
    ):
        measure(command)  # Fills the cache of kernels.
    yield from (row(name, *run, repeats) for name, run in runs.items())
    uncached = os.environ | {"NUMBA_CACHE_DIR": str(folder / "new")}
    yield row("The first run, compiling", default, "No option", default, 1, uncached)


def heads(folder, repeats):
    output, grids = folder / "o.nii.gz", {
        "1 mm": ((192, 256, 256), (1, 1, 1)),
        "0.7 mm": ((274, 384, 384), (0.7, 0.667, 0.667)),
        "interpolated": ((160, 460, 512), (1.2, 0.557, 0.5)),
    }  # fmt: skip
    brain = denoise_command(*images.save(mri.rician(mri.colin(), 4, 0), folder), output)
    measure([*brain, "--bootstrap", 2])
    for number, (name, (shape, sizes)) in enumerate(grids.items()):
        mri.whole_head(shape, sizes).to_filename(image := folder / f"head{number}.nii.gz")
        runs = denoise_command(image, None, output), "`smooth_img`", peer_command(image, output)
        yield row(f"A head, {name}: {'×'.join(map(str, shape))}", *runs, 1 if number else repeats)
    yield row(
        "A 1 mm brain, `--bootstrap 100`", [*brain, "--bootstrap", 100], "No option", brain, 1
    )
    first = denoise_command(folder / "head0.nii.gz", None, output)
    uncached = os.environ | {"NUMBA_CACHE_DIR": str(folder / "new")}
    yield row("The 1 mm head's first run, compiling", first, "No option", first, 1, uncached)


def peers(folder, repeats):
    """Once each, on the 1 mm head."""
    image, output = folder / "head.nii.gz", folder / "o.nii.gz"
    mri.whole_head().to_filename(image)
    runs = {
        "nilearn's `smooth_img`": peer_command(image, output),
        "DIPY's `nlmeans`": peer_command(image, output, "nlmeans"),
        "ANTs' `DenoiseImage`": peer_command(image, output, "ants"),
    }
    for name, command in runs.items():
        yield dict(zip(("Program", "Seconds", "GB"), (name, *measure(command)), strict=True))


TABLES = {table.__name__: table for table in (pet, heads, peers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    compile_package()
    with tempfile.TemporaryDirectory() as folder:
        print_table(given.table, TABLES[given.table](Path(folder), given.repeats))
