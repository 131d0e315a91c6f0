"""The report's section on a joint fit: its time courses, its components, and some curves."""

from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.report import charts
from neurotpst.report.slices import Planes, colour_scale


class SeriesViews(NamedTuple):
    """The first `components`, NaN outside the mask, and titled `curves` before and after."""

    components: list[Floats]
    curves: dict[str, tuple[Floats, Floats]]


def series_section(record: dict[str, Any], views: SeriesViews, planes: Planes) -> dict[str, Any]:
    """What series.html shows, from the sidecar's `record` of the series."""
    components = []
    for component, volume in zip(record["components"], views.components, strict=False):
        reach = max(np.abs(colour_scale(volume)))
        course = charts.frame_chart(component["time_course"], "Time course")
        picture = planes.row(volume, (-reach, reach), "coolwarm")
        drawn = {"course": charts.data_uri(course, 110), "picture": charts.data_uri(picture, 70)}
        components.append(component | drawn)
    regions = [{"title": title, "chart": _chart(*pair)} for title, pair in views.curves.items()]
    return record | {"components": components, "regions": regions}


def _chart(before: Floats, after: Floats) -> str:
    figure = charts.frame_chart(after.tolist(), "Mean")
    panel = figure.axes[0]
    panel.lines[0].set(label="result", marker="", zorder=3)
    panel.plot(before, ".", color="0.45", label="input")
    panel.legend(frameon=False)
    return charts.data_uri(figure, 150)
