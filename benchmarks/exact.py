"""Time the exact estimator, and print its dimensions and its order of convergence as Markdown."""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import mgcv_peer
import numpy as np
from markdown_rows import print_table

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.datasets import horseshoe
from neurotpst.mesh.files import read_mesh
from neurotpst.mesh.grid import Grid
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.solve.direct.fronts import count_variables
from neurotpst.solve.direct.space import DirectSpace

SPACES = {
    "horseshoe_504": [(3, 1), (4, 1)],
    "brain_317": [(3, 1), (4, 0), (4, 1), (5, 0), (5, 1), (6, 1)],
}


def beside_mgcv(given):
    """The horseshoe at PSNR 10, d=3, r=1, by GCV, from the bare mesh to the fit."""
    domain, rng = horseshoe(), np.random.default_rng(0)
    mesh = paper_mesh(given, "horseshoe_504") or domain.mesh()
    count = round(20_000 * given.scale)
    drawn = domain.sample(4 * count, rng)
    points, targets = drawn[mesh.locate(drawn).tetrahedra >= 0][: 2 * count].reshape(2, count, 3)
    signal, truth = domain.signal(points), domain.signal(targets)
    values = rng.normal(signal, abs(signal).max() / 10 ** (10 / 20))
    model, seconds = timed_fit(mesh, 3, 1, points, values)
    results = {"TPST": (model.predict(targets), seconds)}
    if mgcv_peer.available():
        results["mgcv"] = mgcv_peer.fit("thin plate", model.dimension_, points, values, targets)
    for name, (predicted, taken) in results.items():
        row = {"Method": name, "Points": count, "Dimension": model.dimension_}
        row["MISE"] = float(np.mean(np.square(predicted - truth)))
        yield row | {"Seconds": taken, "Time / TPST's": taken / seconds}


def brain(given):
    """brain_317 by GCV, each fit in a process of its own."""
    if mesh := paper_mesh(given, "brain_317"):
        for degree, smoothness in [(4, 0), (5, 0), (5, 1), (6, 1)]:
            yield in_new_process(mesh, degree, smoothness, round(250_000 * given.scale))


def more_points(given):
    """Ten times the points, on the horseshoe."""
    for count in (20_000, 200_000, 2_000_000):
        yield in_new_process(horseshoe().mesh(), 3, 1, round(count * given.scale))


def dimensions(given):
    """Dimensions of the spline spaces on the paper's meshes."""
    for name, orders in SPACES.items():
        if mesh := paper_mesh(given, name):
            for degree, smoothness in orders:
                dimension = count_variables(DirectSpace(mesh, degree, smoothness).fronts)
                yield {"Mesh": name, "d": degree, "r": smoothness, "Dimension": dimension}


def convergence(given):
    """RMSE without noise or penalty, on a cube of n³ cells of six tetrahedra."""
    for degree, smoothness in [(1, 0), (2, 0), (3, 0), (4, 0), (3, 1), (4, 1)]:
        errors = {f"n={cells}": cube_error(cells, degree, smoothness) for cells in given.cells}
        coarse, fine = list(errors.values())[-2:]
        order = np.log(coarse / fine) / np.log(given.cells[-1] / given.cells[-2])
        yield {"d": degree, "r": smoothness, **errors, "Order": order}


def cube_error(cells, degree, smoothness):
    shape, affine = (4 * cells + 1,) * 3, np.diag([*[1 / (4 * cells)] * 3, 1])
    mesh, _ = lattice_mesh(np.ones(shape, dtype=bool), Grid(shape, affine), (4, 4, 4), (0, 0, 0))
    rng = np.random.default_rng(0)
    points, targets = (uniform_points(mesh, 200 * len(mesh.tetrahedra), rng) for _ in range(2))
    model = nt.TPST(mesh, degree, smoothness, penalty=0).fit(points, wave(points))
    return rms(model.predict(targets) - wave(targets))


def wave(points):
    x, y, z = points.T
    return np.sin(2 * x + y) * np.cos(2 * z - y)


def paper_mesh(given, name):
    if (given.meshes / name).is_dir():
        return read_mesh(given.meshes / name)
    print(f"The paper's mesh {name} is not in {given.meshes}.", file=sys.stderr)
    return None


def uniform_points(mesh, count, rng):
    chosen = rng.choice(len(mesh.tetrahedra), count, p=mesh.volumes / mesh.volumes.sum())
    weights = rng.dirichlet(np.ones(4), count)
    return sum(weights[:, [k]] * mesh.vertices[mesh.tetrahedra[chosen, k]] for k in range(4))


def timed_fit(mesh, degree, smoothness, points, values):
    """The model, and the seconds from bare arrays, once the kernels are loaded."""
    small = nt.Mesh(np.vstack([np.zeros(3), np.eye(3), np.ones(3)]), [[0, 1, 2, 3], [1, 2, 3, 4]])
    few = uniform_points(small, 100, np.random.default_rng(0))
    nt.TPST(small, degree, smoothness, penalty=1).fit(few, wave(few))
    start = time.perf_counter()
    model = nt.TPST(nt.Mesh(mesh.vertices, mesh.tetrahedra), degree, smoothness).fit(points, values)
    return model, time.perf_counter() - start


def measured_fit(mesh, degree, smoothness, count):
    rng = np.random.default_rng(0)
    points = uniform_points(mesh, count, rng)
    values = rng.normal(wave(8 * points / np.ptp(points, axis=0).max()), 0.2)
    model, seconds = timed_fit(mesh, degree, smoothness, points, values)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row = {"d": degree, "r": smoothness, "Points": count, "Dimension": model.dimension_}
    gigabytes = peak / 1e9 * (1 if sys.platform == "darwin" else 1024)
    return row | {"edf": round(model.edf_), "Seconds": seconds, "Peak GB": gigabytes}


def in_new_process(*arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(measured_fit, *arguments).result()


TABLES = {
    "mgcv": beside_mgcv,
    "brain": brain,
    "points": more_points,
    "dimensions": dimensions,
    "convergence": convergence,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument(
        "--meshes",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "shared/data/meshes",
        help="the folder of the paper's meshes; without them the package's horseshoe stands in, "
        "and the brain is skipped",
    )
    parser.add_argument("--scale", type=float, default=1, help="multiplies the numbers of points")
    parser.add_argument("--cells", type=int, nargs=2, default=[3, 6], help="n, for convergence")
    given = parser.parse_args()
    for name in given.tables:
        print_table(TABLES[name].__doc__.rstrip("."), TABLES[name](given))


if __name__ == "__main__":
    main()
