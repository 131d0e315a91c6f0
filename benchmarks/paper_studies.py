"""Run the studies of the paper's section 6, and print their tables as Markdown.

Every result is appended to a file as it comes. What that file already holds is not run again.
"""

import argparse
import json
import warnings
import zlib
from dataclasses import asdict, dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path

import mgcv_peer
import nibabel as nib
import numpy as np
from paper_tables import print_tables

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.datasets import horseshoe, slotted_cuboid
from neurotpst.estimate.penalty import search_penalty
from neurotpst.estimate.standard_errors import standard_errors
from neurotpst.report.metrics import error_metrics
from neurotpst.runtime.compiled import threads
from neurotpst.simulate.anatomy import template_head
from neurotpst.solve.direct.fronts import count_variables
from neurotpst.solve.direct.space import DirectSpace
from neurotpst.solve.direct.system import DirectSystem
from neurotpst.spline.evaluate import evaluate
from phantoms.protocols import PROTOCOLS, reconstructed

DOMAINS = {"cuboid": slotted_cuboid(), "horseshoe": horseshoe()}
SIGNALS = {"cuboid": ("smooth", "rough"), "horseshoe": ("smooth", "sine")}
BLOCK_SHARE = 0.12


@dataclass(frozen=True)
class Plan:
    """The sizes of the studies. The defaults are the paper's, but for the replicates."""

    replicates: int = 5
    peer_replicates: int = 3
    error_replicates: int = 200
    sizes: tuple = (20_000, 50_000)
    psnrs: tuple = (5, 10)
    meshes: tuple = ("coarse", "fine")
    degrees: tuple = (3, 4)
    n_targets: int = 20_000
    missing_grids: tuple = ((60, 20, 20), (75, 25, 25))
    missing_rates: tuple = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
    error_grid: tuple = (101, 65, 17)
    image_splines: tuple = ((5, 1), (4, 0), (6, 1), (5, 0))
    image: str | None = None
    mask: str = "auto"
    seed: int = 0


QUICK = Plan(
    replicates=2,
    peer_replicates=2,
    error_replicates=30,
    sizes=(4000,),
    psnrs=(10,),
    meshes=("coarse",),
    degrees=(3,),
    n_targets=4000,
    missing_grids=((36, 12, 12),),
    missing_rates=(0.0, 0.5),
    error_grid=(51, 33, 9),
)


@dataclass(frozen=True)
class Design:
    """Where the points lie: `size` is a count, or the shape of a grid."""

    domain: str
    layout: str
    size: int | tuple
    block: bool = False
    missing: float = 0.0

    def points(self, rng):
        domain = DOMAINS[self.domain]
        if self.layout == "random":
            return domain.sample(self.size, rng)
        points = domain.grid(self.size) if np.ndim(self.size) else grid_of_about(domain, self.size)
        points = without_block(points) if self.block else points
        return points[rng.random(len(points)) >= self.missing]


# A study yields jobs: a function that yields records, and its arguments.


def scattered_points(plan):
    """6.1: MISE on random and on gridded points."""
    designs = [Design(*each) for each in product(DOMAINS, ("random", "grid"), plan.sizes)]
    return point_jobs(plan, designs, plan.degrees)


def missing_points(plan):
    """6.2: MISE with points missing at random, in a block, or both."""
    settings = product(plan.missing_grids, (False, True), plan.missing_rates)
    return point_jobs(
        plan, [Design("cuboid", "grid", *each) for each in settings], plan.degrees[:1]
    )


def point_jobs(plan, designs, degrees):
    for mesh, degree, design in product(plan.meshes, degrees, designs):
        for replicate in range(plan.replicates):
            yield fit_points, (design, replicate, plan.psnrs, mesh, degree, plan.n_targets, ())


def peers(plan):
    """TPST beside mgcv on every domain and signal, and with each kind of gap."""
    designs = [Design(name, "random", plan.sizes[0]) for name in DOMAINS]
    grid, rate = plan.missing_grids[0], plan.missing_rates[len(plan.missing_rates) // 2]
    designs += [Design("cuboid", "grid", grid, block, rate) for block in (False, True)]
    fit = plan.psnrs[-1:], plan.meshes[0], plan.degrees[0], plan.n_targets, (*mgcv_peer.SMOOTHS,)
    if mgcv_peer.available():
        for replicate, design in product(range(plan.peer_replicates), designs):
            yield fit_points, (design, replicate, *fit)


def bootstrap_errors(plan):
    """6.3: bootstrap SE over the true SE, under heteroscedastic noise."""
    yield fit_repeatedly, (plan.error_grid, plan.error_replicates, plan.n_targets)


def brain_image(plan):
    """6.4: distance from the observed image, and the size of the spline."""
    for degree, smoothness in plan.image_splines:
        yield fit_image, (plan.image, plan.mask, degree, smoothness)


STUDIES = {
    "6.1": scattered_points,
    "6.2": missing_points,
    "6.3": bootstrap_errors,
    "peers": peers,
    "6.4": brain_image,
}


def fit_points(seed, design, replicate, psnrs, mesh, degree, n_targets, smooths):
    """The MISE of each method, signal and PSNR. Every mesh and degree gets the same data."""
    rng = np.random.default_rng([seed, zlib.crc32(repr(design).encode()), replicate])
    domain, cases = DOMAINS[design.domain], list(product(SIGNALS[design.domain], psnrs))
    points, targets = design.points(rng), domain.sample(n_targets, rng)
    signals, truths = (
        np.column_stack([domain.signal(where, name) for name, _ in cases])
        for where in (points, targets)
    )
    values = rng.normal(signals, abs(signals).max(axis=0) / [10 ** (p / 20) for _, p in cases])
    fits = Fits(mesh_of(design.domain, mesh), degree, points, targets)
    predicted = {"TPST": np.column_stack([fits.predict(column)[0] for column in values.T])}
    for name in smooths:
        predicted[name], _ = mgcv_peer.fit(name, fits.system.dimension, points, values, targets)
    setting = asdict(design) | {"replicate": replicate, "mesh": mesh, "degree": degree}
    setting |= {"points": len(points), "dimension": fits.system.dimension}
    for method, columns in predicted.items():
        errors = np.mean(np.square(columns - truths), axis=0)
        for (signal, psnr), mise in zip(cases, errors, strict=True):
            yield setting | {"signal": signal, "psnr": psnr, "method": method, "mise": mise}


def fit_repeatedly(seed, shape, n_replicates, n_targets):
    """The bootstrap's SEs beside the spread of the fits, where the noise is weak and strong."""
    domain, rng = DOMAINS["horseshoe"], np.random.default_rng(seed)
    points, targets = domain.grid(shape), domain.sample(n_targets, rng)
    fits, truth = Fits(domain.mesh(), 3, points, targets), domain.signal(points)
    predictions, errors = [], []
    for _ in range(n_replicates):
        values = rng.normal(truth, noise_sd(points))
        predicted, penalty = fits.predict(values)
        predictions.append(predicted)
        errors.append(
            standard_errors(fits.system, values[:, None], penalty, fits.targets, 100, rng)
        )
    true = np.std(predictions, axis=0, ddof=1)
    summaries = {"mean": np.mean(errors, axis=0)[:, 0], "median": np.median(errors, axis=0)[:, 0]}
    weak = noise_sd(targets) < np.median(noise_sd(targets))
    for noise, region in {"weak": weak, "strong": ~weak}.items():
        record = {"noise": noise, "points": len(points), "replicates": n_replicates}
        record |= {name: rms(each[region]) for name, each in ({"true": true} | summaries).items()}
        ratios = summaries["mean"][region] / true[region]
        yield record | {"pointwise": np.percentile(ratios, [5, 95]).tolist()}


def fit_image(seed, image, mask, degree, smoothness):
    """The paper's four measures, on `image` or else on a reconstructed scan."""
    scan = None if image else reconstructed_scan(seed)
    img, mask = (
        (nib.load(image), mask) if image else (scan.image(scan.noisy), scan.image(scan.mask))
    )
    result = nt.denoise(img, mask, preset="paper", degree=degree, smoothness=smoothness)
    inside, fit = result.mask_img.get_fdata() > 0, result.img.get_fdata()
    metrics = error_metrics(fit[inside].ravel(), img.get_fdata().reshape(fit.shape)[inside].ravel())
    space = DirectSpace(result.spline.mesh, degree, smoothness)
    record = {"d": degree, "r": smoothness, "Tetrahedra": len(space.mesh.tetrahedra)}
    record["Dimension"] = count_variables(space.fronts)
    record |= {name.upper(): metrics[name] for name in ("rmse", "mae", "psnr", "mrae")}
    if scan:
        record |= {"RMSE to the truth": scan.rmse(fit), "The input's": scan.rmse(scan.noisy)}
    yield record


class Fits:
    """`TPST(mesh, degree)` for many sets of values, with its set-up done once."""

    def __init__(self, mesh, degree, points, targets):
        self.system = DirectSystem(mesh, degree, 1, mesh.locate(points))
        self.targets = mesh.locate(targets)

    def predict(self, values):
        """The fit at the targets, and the penalty that GCV chose."""
        penalty = search_penalty(self.system, values, "gcv", None).penalty
        space, coefficients = self.system.space, self.system.coefficients(values[:, None], penalty)
        return evaluate(self.targets, space.numbering, space.degree, coefficients)[:, 0], penalty


@cache
def mesh_of(domain, mesh):
    """One object for each mesh, which then keeps its spline space between fits."""
    return DOMAINS[domain].mesh(fine=mesh == "fine")


@cache
def reconstructed_scan(seed):
    return reconstructed(template_head(), PROTOCOLS["osem"], (seed,))[0]


def grid_of_about(domain, size):
    """The coarsest grid of nearly cubic cells with at least `size` points in the domain."""
    sides = np.ptp(domain.mesh().vertices, axis=0)
    grids = (
        domain.grid(np.rint(sides / sides.min() * count).astype(int)) for count in range(4, 99)
    )
    return next(points for points in grids if len(points) >= size)


def without_block(points):
    """Drop the points nearest to a line along the cuboid's upper arm: a tube."""
    x, y, z = points.T
    distance = np.linalg.norm([np.maximum(abs(x) - 3, 0), y - 0.55, z], axis=0)
    return points[np.sort(np.argsort(distance, kind="stable")[round(BLOCK_SHARE * len(x)) :])]


def noise_sd(points):
    return 6 - np.square(points - [1.25, 0, 0]).sum(axis=1)


def records_of(study, plan, results):
    """The study's records: read from the file `results`, or else computed and added to it."""
    lines = results.read_text().splitlines() if results.exists() else []
    known, records = dict(map(json.loads, lines)), []
    for function, arguments in STUDIES[study](plan):
        job = f"{function.__name__}{plan.seed, *arguments}"
        if job not in known:
            line = json.dumps([job, list(function(plan.seed, *arguments))])
            with results.open("a") as file:
                print(line, file=file)
            known[job] = json.loads(line)[1]
        records += known[job]
    return records


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the file of raw results, as JSON lines")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--quick", action="store_true", help="small sizes, not the paper's")
    parser.add_argument("--replicates", type=int, metavar="N", help="for all but 6.4; at least 2")
    parser.add_argument("--image", help="for 6.4, in place of a simulated scan")
    parser.add_argument("--mask", default="auto", help="the mask of --image")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--n-jobs", type=int, default=-1)
    given = parser.parse_args()
    plan = QUICK if given.quick else Plan()
    plan = replace(plan, image=given.image, mask=given.mask, seed=given.seed)
    if (count := given.replicates) is not None:
        if count < 2:
            parser.error("--replicates must be at least 2, for a spread")
        plan = replace(plan, replicates=count, peer_replicates=count, error_replicates=count)
    warnings.simplefilter("once", nt.NeurotpstWarning)
    with threads(given.n_jobs):
        for study in given.studies:
            print_tables(study, records_of(study, plan, given.results))


if __name__ == "__main__":
    main()
