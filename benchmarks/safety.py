"""How many random images come back worse than they went in, with a warning and without."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from markdown_rows import print_table

import neurotpst as nt
from phantoms.assorted import random_case


def outcome(seed):
    """The result's error over the input's, and whether there was a warning."""
    case = random_case(seed)
    with warnings.catch_warnings(action="ignore"):
        result = nt.denoise(case.image(case.noisy), case.image(case.mask), n_jobs=1)
    return case.rmse(result.img.get_fdata()) / case.rmse(case.noisy), bool(result.warnings)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--cases", type=int, default=1000)
    given = parser.parse_args()
    seeds = np.arange(given.first, given.first + given.cases)
    ratios, warned = map(np.array, zip(*Parallel(-1)(map(delayed(outcome), seeds)), strict=True))
    rows = [
        {
            "Runs": title,
            "Count": int(chosen.sum()),
            "Median error over the input's": float(np.median(ratios[chosen])),
            "Over 5% worse": int(np.sum(ratios[chosen] > 1.05)),
            "Worst": float(ratios[chosen].max()),
        }
        for title, chosen in (("With no warning", ~warned), ("With a warning", warned))
        if chosen.any()
    ]
    print_table("Random images", rows)
    print("Over 5% worse:", *seeds[ratios > 1.05])
