"""The paper's four measures of error, and their table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, Ints, rms
from neurotpst.runtime.text import as_text


def error_metrics(values: Floats | Ints, reference: Floats | Ints) -> dict[str, Any]:
    """RMSE, MAE, PSNR (dB) and MRAE of (n,) `values` against (n,) `reference`.

    Only pairs of finite numbers count: `n_voxels` of them. PSNR's peak is the reference's maximum.
    MRAE divides by |reference| and leaves out its `n_zero_reference` zeros. What is undefined is
    NaN.

    >>> error_metrics(np.array([1, 5]), np.array([0, 4]))["mrae"]
    0.25
    """
    both = np.isfinite(values) & np.isfinite(reference)
    truth = np.asarray(reference)[both].astype(np.float64)
    error = np.abs(np.asarray(values)[both] - truth)
    nonzero = truth != 0
    rmse = rms(error) if error.size else math.nan
    return {
        "rmse": rmse,
        "mae": _mean(error),
        "psnr": _psnr(float(truth.max(initial=0)), rmse),
        "mrae": _mean(error[nonzero] / np.abs(truth[nonzero])),
        "n_voxels": truth.size,
        "n_zero_reference": int(truth.size - nonzero.sum()),
    }


def log10_se(se: Floats) -> Floats:
    """Finite even where the standard error is 0, as in a constant image."""
    return np.asarray(np.log10(np.maximum(se, np.finfo(np.float32).tiny)))


def metrics_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """The `rows` as `tab_separated` text."""
    return tab_separated({key: [row[key] for row in rows] for key in rows[0]})


def tab_separated(columns: Mapping[str, Sequence[Any]]) -> str:
    """With a header line. As in BIDS, what is undefined is "n/a"."""
    lines = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join("\t".join(map(cell, line)) + "\n" for line in lines)


def _mean(values: Floats) -> float:
    return float(values.mean()) if values.size else math.nan


def _psnr(peak: float, rmse: float) -> float:
    if peak <= 0:
        return math.nan
    return 20 * math.log10(peak / rmse) if rmse else math.inf


def cell(value: Any) -> str:
    """A value as a table has it. Text stays text in a spreadsheet."""
    if isinstance(value, float):
        return "n/a" if math.isnan(value) else f"{value:.8g}"
    # Tabs and line breaks would end the cell, and a double quote is doubled inside quotes.
    text = "n/a" if value is None else as_text(" ".join(str(value).split())) or "n/a"
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text
