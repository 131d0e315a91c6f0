"""Bootstrap standard errors against the spread over repeated scans, on a ball cut from `brain`."""

import argparse

import images
import numpy as np
from markdown_rows import print_table

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.simulate.phantom import Phantom, with_noise

BLOCK = np.s_[20:60, 35:75, 30:70]
BOOTSTRAPPED = 4
# The noise's filter in mm, and the settings.
RUNS = {
    "--fwhm 6": (0, {"fwhm": 6}),
    "default": (0, {}),
    "--noise-fwhm 4, filtered noise": (4, {"noise_fwhm": 4}),
    "default, filtered noise": (4, {}),
}


def row(name, n_scans):
    truth, _, affine = images.truth("brain")
    truth, (noise_fwhm, settings) = truth[BLOCK], RUNS[name]
    position = np.indices(truth.shape) - 19.5
    mask, sd = np.linalg.norm(position, axis=0) < 19.5, 0.2 + 0.1 * np.tanh(position[0] / 2)
    results = []
    for seed in range(BOOTSTRAPPED + n_scans):
        unit = with_noise(truth, mask, affine, 1, noise_fwhm, seed)
        case = Phantom(truth, truth + sd * (unit.noisy - unit.truth), mask, affine)
        draws = {"n_bootstrap": 100 * (seed < BOOTSTRAPPED), "random_state": seed}
        results.append(nt.denoise(case.image(case.noisy), case.image(mask), **settings, **draws))
    fits = np.array([result.img.get_fdata()[mask] for result in results])
    se = np.array([result.se_img.get_fdata()[mask] for result in results[:BOOTSTRAPPED]])
    spread, is_weak = fits.std(axis=0, ddof=1), position[0][mask] < 0
    misses = fits[:BOOTSTRAPPED] - fits[BOOTSTRAPPED:].mean(axis=0)
    # The mean of the other scans has an error of its own.
    covered = abs(misses) < 1.96 * se * np.sqrt(1 + 1 / n_scans)
    return {
        "Run": name,
        "SE / spread, weak noise": f"{rms(se[:, is_weak]) / rms(spread[is_weak]):.2f}",
        "Strong noise": f"{rms(se[:, ~is_weak]) / rms(spread[~is_weak]):.2f}",
        "95% intervals cover": f"{covered.mean():.1%}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=30)
    n_scans = parser.parse_args().scans
    print_table("Standard errors", (row(name, n_scans) for name in RUNS))
