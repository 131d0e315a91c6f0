"""The whole command's time and memory on `brain`, and the solver against the machine's limits."""

import argparse
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import images
import numpy as np
from commands import denoise_command, measure, peer_command
from markdown_rows import print_table
from scipy import ndimage

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.compiled import in_parallel, threads
from neurotpst.simulate.phantom import with_noise
from neurotpst.solve.iterative import conjugate
from neurotpst.solve.iterative import system as iterative
from neurotpst.solve.iterative.space import SoftSpace

EXTRAS = {
    "bootstrap": "--bootstrap 100",
    "large": "10 times the voxels",
    "series": "30 frames",
    "one-thread": "--n-jobs 1",
    "report": "--n-jobs 1 --report",
    "first": "first run, compiling",
}


def ten_times_the_voxels(case):
    zoom = 10 ** (1 / 3)
    truth, mask = (ndimage.zoom(a.astype(float), zoom, order=1) for a in (case.truth, case.mask))
    return with_noise(truth, mask > 0.5, case.affine @ np.diag([1 / zoom] * 3 + [1]), 0.2, 0, 0)


def commands(folder, repeats, extras):
    case = images.phantom("brain", 0)
    (image, mask), output = images.save(case, folder), folder / "out.nii.gz"
    default = denoise_command(image, mask, output)

    def large():
        (folder / "large").mkdir()
        paths = images.save(ten_times_the_voxels(case), folder / "large")
        return measure(denoise_command(*paths, output))

    def series():
        frames = [images.phantom("brain", seed).noisy for seed in range(30)]
        case.image(np.stack(frames, axis=-1)).to_filename(folder / "series.nii.gz")
        return measure(denoise_command(folder / "series.nii.gz", mask, output))

    measure([*default, "--bootstrap", 3])  # Fills the cache of kernels.
    alternated = {
        "smooth_img script": peer_command("smooth_img", image, folder / "g.nii.gz", 4),
        "--no-adaptive": [*default, "--no-adaptive"],
        "default": default,
    }
    once = {
        "bootstrap": lambda: measure([*default, "--bootstrap", 100]),
        "large": large,
        "series": series,
        "one-thread": lambda: measure([*default, "--n-jobs", 1]),
        "report": lambda: measure([*default, "--n-jobs", 1, "--report"]),
        "first": lambda: measure(default, os.environ | {"NUMBA_CACHE_DIR": str(folder / "new")}),
    }
    rounds = [[measure(command) for command in alternated.values()] for _ in range(repeats)]
    costs = dict(zip(alternated, np.median(rounds, axis=0), strict=True))
    costs |= {EXTRAS[name]: once[name]() for name in extras}
    for name, (seconds, memory) in costs.items():
        ratios = {f"Over {to}": seconds / costs[to][0] for to in ("smooth_img script", "default")}
        yield {"Run": name, "Seconds": seconds, **ratios, "GB": memory}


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
        voxels_of(case.mask, None, Grid(case.mask.shape, case.affine)), None, soft=True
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
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--extras", nargs="*", choices=EXTRAS, default=list(EXTRAS))
    given = parser.parse_args()
    print_table("The solver", solver(given.repeats))
    with tempfile.TemporaryDirectory() as folder:
        print_table("Whole commands", commands(Path(folder), given.repeats, given.extras))


if __name__ == "__main__":
    main()
