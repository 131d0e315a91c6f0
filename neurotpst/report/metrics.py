"""The paper's four measures of error, and their table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.files.tables import as_text

_VALUES_AT_ONCE = 50_000


def error_metrics(values: Floats | Ints, reference: Floats | Ints) -> dict[str, Any]:
    """RMSE, MAE, PSNR (dB) and MRAE of (n,) `values` against (n,) `reference`.

    Only pairs of finite numbers count: `n_voxels` of them. PSNR's peak is the reference's maximum.
    MRAE divides by |reference| and leaves out its `n_zero_reference` zeros. What is undefined is
    NaN.

    >>> error_metrics(np.array([1, 5]), np.array([0, 4]))["mrae"]
    0.25
    """
    sums = np.zeros(5)
    peak = 0.0
    for first in range(0, len(values), _VALUES_AT_ONCE):
        found, truth = (vector[first : first + _VALUES_AT_ONCE] for vector in (values, reference))
        both = np.isfinite(found) & np.isfinite(truth)
        truth = truth[both].astype(np.float64)
        error = np.abs(found[both] - truth)
        nonzero = truth != 0
        relative = error[nonzero] / np.abs(truth[nonzero])
        sums += error.size, relative.size, error.sum(), np.square(error).sum(), relative.sum()
        peak = float(truth.max(initial=peak))
    count, n_nonzero, absolute, squared, relative_total = sums.tolist()
    rmse = math.sqrt(squared / count) if count else math.nan
    return {
        "rmse": rmse,
        "mae": absolute / count if count else math.nan,
        "psnr": _psnr(peak, rmse),
        "mrae": relative_total / n_nonzero if n_nonzero else math.nan,
        "n_voxels": int(count),
        "n_zero_reference": int(count - n_nonzero),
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
