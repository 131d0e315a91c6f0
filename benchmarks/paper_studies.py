"""Run the studies of the paper's section 6, and print their tables as Markdown."""

import argparse
import warnings
from dataclasses import dataclass, replace
from itertools import product

import mgcv_peer
import nibabel as nib
import numpy as np
from markdown_rows import print_table

import neurotpst as nt
from neurotpst.datasets import horseshoe, slotted_cuboid
from neurotpst.report.metrics import error_metrics
from neurotpst.simulate.phantom import noisy_brain
from neurotpst.solve.direct.fronts import count_variables
from neurotpst.solve.direct.space import DirectSpace

PROBLEMS = {
    "cuboid, smooth": (slotted_cuboid(), "smooth"),
    "cuboid, rough": (slotted_cuboid(), "rough"),
    "horseshoe, smooth": (horseshoe(), "smooth"),
    "horseshoe, sine": (horseshoe(), "sine"),
}
BLOCK_SHARE = 0.12


@dataclass(frozen=True)
class Plan:
    """The sizes of the studies. The defaults are the paper's."""

    replicates: int = 200
    error_replicates: int = 200
    sizes: tuple = (20_000, 50_000)
    psnrs: tuple = (5, 10)
    fine_meshes: tuple = (False, True)
    degrees: tuple = (3, 4)
    n_targets: int = 20_000
    missing_grids: tuple = ((60, 20, 20), (75, 25, 25))
    missing_rates: tuple = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
    error_grid: tuple = (101, 65, 17)
    image_splines: tuple = ((5, 1), (4, 0), (6, 1), (5, 0))
    image: str | None = None
    mask: str = "auto"
    peers: bool = True
    seed: int = 0


QUICK = Plan(
    replicates=2,
    error_replicates=30,
    sizes=(4000,),
    psnrs=(10,),
    fine_meshes=(False,),
    degrees=(3,),
    n_targets=4000,
    missing_grids=((36, 12, 12),),
    missing_rates=(0.0, 0.5),
    error_grid=(51, 33, 9),
)


def scattered_points(plan, rng):
    """6.1: MISE on random and on gridded points."""
    settings = plan.sizes, plan.psnrs, plan.fine_meshes, plan.degrees
    for name, design, size, *fit in product(PROBLEMS, ("random", "grid"), *settings):
        domain, replicates = PROBLEMS[name][0], range(plan.replicates)
        if design == "grid":
            designs = [grid_of_about(domain, size)] * plan.replicates
        else:
            designs = [domain.sample(size, rng) for _ in replicates]
        row = {"Problem": name, "Design": design, "Points": len(designs[0])}
        yield row | compare(plan, rng, name, designs, *fit)


def missing_points(plan, rng):
    """6.2: MISE with points missing at random, in a block, or both."""
    settings = plan.missing_grids, (False, True), plan.missing_rates
    fits = plan.psnrs, plan.fine_meshes, plan.degrees[:1]
    for name, shape, block, rate, *fit in product(list(PROBLEMS)[:2], *settings, *fits):
        points = PROBLEMS[name][0].grid(shape)
        if block:
            points = without_block(points)
        designs = [points[rng.random(len(points)) >= rate] for _ in range(plan.replicates)]
        row = {
            "Problem": name,
            "Grid": "×".join(map(str, shape)),
            "Block": "yes" if block else "no",
            "Missing at random": f"{rate:.0%}",
        }
        yield row | compare(plan, rng, name, designs, *fit)


def standard_errors(plan, rng):
    """6.3: bootstrap SE over the true SE, under heteroscedastic noise."""
    domain = horseshoe()
    points, model = domain.grid(plan.error_grid), nt.TPST(domain.mesh())
    targets, truth = domain.sample(plan.n_targets, rng), domain.signal(points)
    fits, errors = [], []
    for _ in range(plan.error_replicates):
        model.fit(points, rng.normal(truth, noise_sd(points)))
        fits.append(model.predict(targets))
        errors.append(model.standard_error(targets, 100, rng))
    spread, weak = np.std(fits, axis=0, ddof=1), noise_sd(targets) < np.median(noise_sd(targets))
    for name, region in {"weak": weak, "strong": ~weak}.items():
        true = rms(spread[region])
        yield {
            "Noise": name,
            "Points": len(points),
            "Replicates": plan.error_replicates,
            "True SE": true,
            "Mean SE / true": rms(np.mean(errors, axis=0)[region]) / true,
            "Median SE / true": rms(np.median(errors, axis=0)[region]) / true,
        }


def brain_image(plan, rng):
    """6.4: distance from the observed image, and the size of the spline."""
    phantom, image, mask = None, plan.image, plan.mask
    if image is None:
        phantom = noisy_brain(seed=int(rng.integers(2**31)))
        image, mask = phantom.image(phantom.noisy), phantom.image(phantom.mask)
    for degree, smoothness in plan.image_splines:
        result = nt.denoise(image, mask, preset="paper", degree=degree, smoothness=smoothness)
        inside = result.mask_img.get_fdata() > 0
        fit = result.img.get_fdata()
        observed = phantom.noisy if phantom else nib.load(image).get_fdata().reshape(fit.shape)
        metrics = error_metrics(fit[inside].ravel(), observed[inside].ravel())
        space = DirectSpace(result.spline.mesh, degree, smoothness)
        row = {"d": degree, "r": smoothness, "Tetrahedra": len(space.mesh.tetrahedra)}
        row |= {name.upper(): metrics[name] for name in ("rmse", "mae", "psnr", "mrae")}
        row["Dimension"] = count_variables(space.fronts)
        yield row | ({"RMSE to the truth": phantom.rmse(fit)} if phantom else {})


def compare(plan, rng, problem, designs, psnr, fine, degree):
    """Each method's mean MISE and its standard error, over one fit to each set of points."""
    domain, signal = PROBLEMS[problem]
    targets, model = domain.sample(plan.n_targets, rng), nt.TPST(domain.mesh(fine), degree)
    truth = domain.signal(targets, signal)
    peers = mgcv_peer.SMOOTHS if plan.peers and mgcv_peer.available() else ()
    errors = {name: [] for name in ("TPST", *peers)}
    for points in designs:
        values = rng.normal(domain.signal(points, signal), abs(truth).max() / 10 ** (psnr / 20))
        errors["TPST"].append(rms(model.fit(points, values).predict(targets) - truth) ** 2)
        for peer in peers:
            predicted, _ = mgcv_peer.fit(peer, model.dimension_, points, values, targets)
            errors[peer].append(rms(predicted - truth) ** 2)
    row = {"PSNR": psnr, "Tetrahedra": len(model.mesh.tetrahedra), "d": degree}
    row |= {"Dimension": model.dimension_, "Replicates": len(designs)}
    return row | {
        name: f"{np.mean(each):.3g} ± {np.std(each, ddof=1) / np.sqrt(len(each)):.2g}"
        for name, each in errors.items()
    }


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


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


STUDIES = {
    "6.1": scattered_points,
    "6.2": missing_points,
    "6.3": standard_errors,
    "6.4": brain_image,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--full", action="store_true", help="the paper's sizes, not the quick ones")
    parser.add_argument("--replicates", type=int, metavar="N", help="for 6.1 to 6.3; at least 2")
    parser.add_argument("--image", help="for 6.4, in place of the demo's image")
    parser.add_argument("--mask", default="auto", help="the mask of --image")
    parser.add_argument("--no-mgcv", action="store_true", help="skip the peers")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    plan = Plan() if given.full else QUICK
    plan = replace(plan, image=given.image, mask=given.mask, seed=given.seed)
    plan = replace(plan, peers=not given.no_mgcv and mgcv_peer.available())
    if given.replicates is not None:
        if given.replicates < 2:
            parser.error("--replicates must be at least 2, for a spread")
        plan = replace(plan, replicates=given.replicates, error_replicates=given.replicates)
    warnings.simplefilter("once", nt.NeurotpstWarning)
    for number in given.studies:
        rng = np.random.default_rng([plan.seed, list(STUDIES).index(number)])
        print_table(STUDIES[number].__doc__.rstrip("."), STUDIES[number](plan, rng))


if __name__ == "__main__":
    main()
