"""Bootstrap standard errors against the spread over repeated reconstructions of a small head."""

import argparse
import warnings

import numpy as np
from markdown_rows import print_table

import neurotpst as nt
from neurotpst.arrays import rms
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed

BOOTSTRAPPED = 3
RUNS = [
    *((name, {}) for name in ("osem", "unfiltered", "psf", "amyloid", "fbp")),
    ("osem", {"fwhm": 8}),
]


def row(head, name, settings, n_scans):
    cases = reconstructed(head, PROTOCOLS[name], tuple(range(BOOTSTRAPPED + n_scans)))
    mask, results = cases[0].mask, []
    for seed, case in enumerate(cases):
        draws = {"n_bootstrap": 48 * (seed < BOOTSTRAPPED), "random_state": seed}
        results.append(nt.denoise(case.image(case.noisy), case.image(mask), **settings, **draws))
    fits = np.array([result.img.get_fdata()[mask] for result in results])
    se = np.array([result.se_img.get_fdata()[mask] for result in results[:BOOTSTRAPPED]])
    spread, truth = fits.std(axis=0, ddof=1), cases[0].truth[mask]
    low, high = np.quantile(truth, [0.25, 0.75])
    misses = fits[:BOOTSTRAPPED] - fits[BOOTSTRAPPED:].mean(axis=0)
    # The mean of the other scans has an error of its own.
    covered = abs(misses) < 1.96 * se * np.sqrt(1 + 1 / n_scans)
    ratios = {
        title: f"{rms(se[:, part]) / rms(spread[part]):.2f}"
        for title, part in (
            ("SE / spread, coldest quarter", truth < low),
            ("Hottest", truth > high),
        )
    }
    option = f"`--fwhm {settings['fwhm']}`" if settings else "None"
    return {
        "Protocol, on a small folded head": f"`{name}`",
        "Option": option,
        **ratios,
        "95% intervals cover": f"{covered.mean():.1%}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=12)
    n_scans = parser.parse_args().scans
    warnings.simplefilter("ignore", nt.NeurotpstWarning)
    head = folded_head((128, 128, 104), seed=102)
    print_table("Standard errors", (row(head, *run, n_scans) for run in RUNS))
