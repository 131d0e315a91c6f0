"""The report's section on an atlas: each region with its interval, or with its curve.

They are drawn by the page itself, so that a name stays text in any script.
"""

from typing import Any

import numpy as np

from neurotpst.arrays import Floats

_MOST_SHOWN = 250


def regions_section(columns: dict[str, Any], frame: int) -> dict[str, Any]:
    """What regions.html shows of the table's (frames, r) `columns`. Places are in percent."""
    is_label = np.not_equal(columns["label"][0], None)  # type: ignore[call-overload]
    labels, composites = (np.flatnonzero(kind)[:_MOST_SHOWN] for kind in (is_label, ~is_label))
    listed = {key: column[:, np.r_[labels, composites]] for key, column in columns.items()}
    means = listed["mean"]
    se = listed.get("se", 0)
    drawn = {"before": listed["input_mean"], "after": means}
    drawn |= {"low": listed.get("lower", means - se), "high": listed.get("upper", means + se)}
    curves = np.array(list(drawn.values()))
    places = dict(zip(drawn, in_percent(curves[:, frame]), strict=True))
    times = listed["frame"][:, 0]
    if "frame_start" in listed:
        times = (listed["frame_start"] + listed["frame_end"])[:, 0] / 2
    rows = []
    for region in range(means.shape[1]):
        row = {key: column[frame].tolist()[region] for key, column in listed.items()}
        row["at"] = {key: along[region] for key, along in places.items()}
        if len(means) > 1:
            row["curves"] = _curves(in_percent(times), curves[..., region])
            row["top"] = np.nanmax(curves[..., region])
        rows.append(row)
    return {
        "labels": rows[: len(labels)],
        "composites": rows[len(labels) :],
        "count": int(is_label.sum()),
        "columns": list(columns),
    }


def _curves(across: Floats, curves: Floats) -> dict[str, str]:
    """SVG paths: the input's dots, the result's line, and the band between the last two."""
    before, after, low, high = (
        [f"{x},{100 - y:.1f}" for x, y in zip(across, curve, strict=True) if np.isfinite(y)]
        for curve in in_percent(np.c_[curves, np.zeros(len(curves))])[:, :-1]
    )
    return {
        "dots": "".join(f"M{point}h0" for point in before),
        "line": "M" + "L".join(after),
        "band": "M" + "L".join(low + high[::-1]),
    }


def in_percent(values: Floats) -> Floats:
    """Return the places of the `values` along their own range."""
    low = np.nanmin(values)
    high = np.nanmax(values)
    return np.asarray(np.round(100 * (values - low) / (high - low or 1), 1))
