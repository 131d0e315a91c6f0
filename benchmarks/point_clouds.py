"""Point clouds with no choice made: the error of each default, and intervals beside mgcv's."""

import warnings

import mgcv_peer
import numpy as np
from markdown_rows import print_table

import neurotpst as nt
from neurotpst.arrays import sds_holding

DOMAIN, N_POINTS, N_CLOUDS, N_DRAWS = nt.datasets.horseshoe(), 5000, 3, 8
FRESH, GRID = DOMAIN.sample(N_POINTS, 99), DOMAIN.grid((44, 19, 11))
NOISE = {"1": lambda p: np.ones(len(p)), "0.2 to 2.1": lambda p: 0.2 + 0.45 * (p[:, 0] + 0.9)}
FITS = {
    "The domain's own mesh, C¹": lambda _: nt.TPST(DOMAIN.mesh()),
    "`neurotpst points`": lambda p: nt.TPST(nt.mesh_from_points(p, len(p) // 10), 3, "soft"),
    '`TPST("auto")`': lambda _: nt.TPST("auto"),
    '`TPST("auto", smoothness=1)`': lambda _: nt.TPST("auto", smoothness=1),
}


def errors():
    for name, make in FITS.items():
        squares = []
        for seed in range(10, 10 + N_CLOUDS):
            points = DOMAIN.sample(N_POINTS, seed)
            model = make(points).fit(
                points, np.random.default_rng(seed).normal(DOMAIN.signal(points))
            )
            squares.append(
                [np.nanmean((model.predict(p) - DOMAIN.signal(p)) ** 2) for p in (FRESH, GRID)]
            )
        fresh, grid = np.sqrt(np.mean(squares, axis=0))
        yield {"Fit": name, "At fresh points": float(fresh), "On a grid": float(grid)}


def coverage():
    points, truth, rng = DOMAIN.sample(N_POINTS, 10), DOMAIN.signal(FRESH), np.random.default_rng(0)
    model = FITS["`neurotpst points`"](points)
    inside = model.mesh.locate(FRESH).tetrahedra >= 0
    for level, sd in NOISE.items():
        values = rng.normal(DOMAIN.signal(points), sd(points), (N_DRAWS, N_POINTS))
        new = rng.normal(truth, sd(FRESH), (N_DRAWS, N_POINTS))
        fits = (model.fit(points, each) for each in values)
        bounds = {
            "neurotpst": [[fit.interval(FRESH, new=n) for n in (False, True)] for fit in fits]
        }
        if mgcv_peer.available():
            fitted, se, noise = mgcv_peer.fit_with_errors(300, points, values.T, FRESH)
            reaches = sds_holding(0.95) * np.array([se, np.hypot(se, noise)]).transpose(2, 0, 1)
            bounds["mgcv"] = np.stack([fitted.T[:, None] + s * reaches for s in (-1, 1)], axis=2)
        for name, found in bounds.items():
            (low, high), (lower, upper) = np.transpose(found, (1, 2, 0, 3))
            is_held = (lower < new) & (new < upper)
            yield {
                "Noise SD": level,
                "Method": name,
                "True values held": f"{((low < truth) & (truth < high))[:, inside].mean():.1%}",
                "Width": float(np.nanmean(high - low)),
                "New observations held": f"{is_held[:, inside].mean():.1%}",
                "Those at x > 2.5": f"{is_held[:, inside & (FRESH[:, 0] > 2.5)].mean():.1%}",
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    print_table("RMSE, at a noise SD of 1", errors())
    print_table("95% intervals", coverage())
