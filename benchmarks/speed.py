"""Whole commands' time and memory, and the solver against the machine's limits."""

import argparse
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import images
import numpy as np
import scans
from commands import denoise_command, gaussian_command, measure
from markdown_rows import print_table
from scipy import ndimage

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import FINEST, MeshedMask
from neurotpst.runtime.compiled import in_parallel, threads
from neurotpst.simulate.phantom import Phantom, with_noise
from neurotpst.solve.iterative import conjugate
from neurotpst.solve.iterative import system as iterative
from neurotpst.solve.iterative.space import SoftSpace


def ten_times_the_voxels(case):
    zoom = 10 ** (1 / 3)
    truth, mask = (ndimage.zoom(a.astype(float), zoom, order=1) for a in (case.truth, case.mask))
    return with_noise(truth, mask > 0.5, case.affine @ np.diag([1 / zoom] * 3 + [1]), 0.2, 0, 0)


def at_one_mm(case):
    def finer(volume):
        return ndimage.zoom(volume.astype(np.float32), 2, order=1, mode="nearest", grid_mode=True)

    affine = case.affine @ np.diag([0.5, 0.5, 0.5, 1])
    return Phantom(finer(case.truth), finer(case.noisy), finer(case.mask) > 0.5, affine)


def commands(folder, repeats):
    """Each run is timed in turn with the run that it is compared with."""
    (scan,), white, output = scans.draws("osem", 1), images.phantom("brain", 0), folder / "o.nii.gz"
    faint = replace(white, noisy=white.truth + 15 * (white.noisy - white.truth))
    cases = scan, at_one_mm(scan), faint, white, ten_times_the_voxels(white)
    files = [images.save(case, Path(tempfile.mkdtemp(dir=folder))) for case in cases]
    default, fine, heavy, small, large = (denoise_command(*paths, output) for paths in files)
    gaussians = [("`smooth_img`", gaussian_command(image, output)) for image, _ in files]
    runs = {
        "No option": (default, *gaussians[0]),
        "`--no-adaptive`": ([*default, "--no-adaptive"], *gaussians[0]),
        "`--fwhm 16`": ([*default, "--fwhm", 16], *gaussians[0]),
        "Resampled to 1 mm": (fine, *gaussians[1]),
        "`brain` with noise of SD 3": (heavy, *gaussians[2]),
        "`--bootstrap 100`": ([*default, "--bootstrap", 100], "No option", default),
        "`--n-jobs 1`": ([*default, "--n-jobs", 1], "No option", default),
        "`brain` at ten times the voxels": (large, "`brain`", small),
    }

    def row(name, rounds, other):
        (seconds, memory), (baseline, _) = np.median(rounds, axis=0)
        ratio = f"{seconds / baseline:.2f}"
        return {"Run": name, "Seconds": seconds, "Times": ratio, "That of": other, "GB": memory}

    for command in (small, [*default, "--bootstrap", 3], [*default, "--fwhm", 16]):
        measure(command)  # Fills the cache of kernels.
    for name, (command, other, baseline) in runs.items():
        yield row(name, [[measure(command), measure(baseline)] for _ in range(repeats)], other)
    uncached = os.environ | {"NUMBA_CACHE_DIR": str(folder / "new")}
    yield row(
        "The first run, compiling", [[measure(default, uncached), measure(default)]], "No option"
    )


def fastest(function, repeats):
    def once():
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def solver(repeats):
    """Conjugate gradients alone. A step reads the matrix twice and passes over 15 vectors."""
    case = images.phantom("brain", 0)
    meshed = MeshedMask.of(
        voxels_of(case.mask, None, Grid(case.mask.shape, case.affine)), FINEST, soft=True
    )
    space = SoftSpace(meshed.mesh, 2, meshed.located)
    system = iterative.IterativeSystem(space, np.ones(case.mask.sum()))
    solve, halves = iterative.conjugate_gradients, list(np.ones((2, 2**26), dtype=np.uint32))
    for width in (2, 16):
        with (
            mock.patch.object(iterative, "conjugate_gradients", wraps=solve) as solves,
            mock.patch.object(conjugate, "in_parallel", wraps=in_parallel) as batches,
        ):
            system.coefficients(np.tile(case.noisy[case.mask][:, None], width), 0.1)
        problem, steps = solves.call_args.args, batches.call_count * conjugate.STEPS_BETWEEN_TESTS
        n_bytes = 2 * 8 * len(space.assembler.columns) + 15 * 4 * width * space.size
        seconds = {}
        for count in (1, 2):
            with threads(count):
                seconds[count] = fastest(lambda problem=problem: solve(*problem), repeats)
                reading = fastest(lambda: in_parallel(np.max, halves), repeats)
            yield {
                "Right-hand sides": width,
                "Threads": count,
                "Steps": steps,
                "ms a step": 1e3 * seconds[count] / steps,
                "Speed-up": seconds[1] / seconds[count],
                "GB/s": n_bytes * steps / seconds[count] / 1e9,
                "GB/s, only reading": 2**29 / reading / 1e9,
            }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print_table("The solver", solver(given.repeats))
    with tempfile.TemporaryDirectory() as folder:
        print_table("Whole commands", commands(Path(folder), given.repeats))


if __name__ == "__main__":
    main()
