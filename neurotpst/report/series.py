"""The report's section on a joint fit: its time courses, its components, and some curves."""

from typing import Any, NamedTuple, TypedDict

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.report import charts
from neurotpst.report.slices import Planes, colour_scale


class Curves(NamedTuple):
    """A region's mean in each frame, `before` and `after`."""

    title: str
    before: Floats
    after: Floats


class SeriesViews(TypedDict):
    """The first `components` as volumes that are NaN outside the mask, and some regions' curves."""

    components: list[Floats]
    regions: list[Curves]


def series_section(record: dict[str, Any], views: SeriesViews, planes: Planes) -> dict[str, Any]:
    """What series.html shows, from the sidecar's `record` of the series."""
    components = []
    for component, volume in zip(record["components"], views["components"], strict=False):
        reach = max(np.abs(colour_scale(volume)))
        course = charts.frame_chart(component["time_course"], "Time course")
        picture = planes.row(volume, (-reach, reach), "coolwarm")
        components.append(
            {
                "fwhm": component["equivalent_fwhm_mm"],
                "course": charts.data_uri(course, 110),
                "picture": charts.data_uri(picture, 70),
            }
        )
    regions = [{"title": each.title, "chart": _chart(each)} for each in views["regions"]]
    return record | {"components": components, "regions": regions}


def _chart(curves: Curves) -> str:
    figure = charts.frame_chart(curves.after.tolist(), "Mean")
    panel = figure.axes[0]
    panel.lines[0].set(label="result", marker="", zorder=3)
    panel.plot(curves.before, ".", color="0.45", label="input")
    panel.legend(frameon=False)
    return charts.data_uri(figure, 150)
