"""The paper's peers: thin-plate and tensor-product smooths from R's mgcv."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

SMOOTHS = {"thin plate": "s", "tensor product": "te"}
# mgcv builds a thin-plate basis from at most this many knots.
LARGEST_DIMENSION = 2000


@cache
def available():
    """Whether mgcv can run. Says so, once, if it cannot."""
    command = ["Rscript", "-e", "library(mgcv)"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return True
    print("R with mgcv was not found (Debian: r-cran-mgcv), so its fits are skipped.\n")
    return False


def fit(smooth, dimension, points, values, targets):
    """Predictions at `targets` of a smooth of about `dimension`, and the seconds inside `gam`.

    Each column of `values` is a fit of its own.
    """
    dimension = min(dimension, LARGEST_DIMENSION)
    k = dimension if smooth == "thin plate" else round(dimension ** (1 / 3))
    answer = _run(SMOOTHS[smooth], k, points, values, targets)[0]
    return answer[1:].reshape(-1, *values.shape[1:]), answer[0]


def fit_with_errors(dimension, points, values, targets):
    """A thin plate's (m, k) predictions and Bayesian SEs, and the (k,) SDs of the noise."""
    answer, errors = _run("s", dimension, points, values, targets, "errors")
    errors = errors.reshape(values.shape[1], -1)
    return answer[1:].reshape(len(targets), -1), errors[:, 1:].T, errors[:, 0]


def _run(smooth, k, points, values, targets, *extra):
    tables = {
        "points.csv": (points, "x,y,z"),
        "values.csv": (values, ""),
        "targets.csv": (targets, "x,y,z"),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, header) in tables.items():
            np.savetxt(Path(folder, name), table, delimiter=",", header=header, comments="")
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, folder, smooth, str(k), *extra], check=True)
        return [np.loadtxt(Path(folder, f"{name}.txt")) for name in ("answer", *extra)]
