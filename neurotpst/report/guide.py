"""The report's section on an anatomical guide."""

from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.report import charts
from neurotpst.report.slices import Planes


def guide_section(
    record: dict[str, Any], term: Floats, planes: Planes, scale: tuple[float, float]
) -> dict[str, Any]:
    """What guide.html shows, from a frame's `record` in the sidecar and its `term` as a volume."""
    shift = record["shift_mm"]
    return {
        "share": record["share_explained"],
        "resolution": record["resolution_fwhm_mm"],
        "distance": None if shift is None else float(np.linalg.norm(shift)),
        "picture": charts.data_uri(planes.row(term, scale, "gray"))
        if np.nan_to_num(term).any()
        else None,
    }
