"""The group page's plots: a region's value in each image, with its interval."""

import math
from collections import defaultdict
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from neurotpst.bids.group.cohort import CohortRow
from neurotpst.bids.group.regions_file import RegionsFile
from neurotpst.report.regions import in_percent

# Without composites, so many of the largest regions are plotted.
_LARGEST = 4
_MOST_COMPOSITES = 20


class _Point(NamedTuple):
    """The `cells` of a region's last frame, in a `table` of the image in this `row`."""

    row: CohortRow
    table: RegionsFile
    cells: dict[str, str]


def plots_of(rows: list[CohortRow]) -> list[dict[str, Any]]:
    """Return what cohort.html draws. Tables that were treated differently share no plot."""
    groups = defaultdict(list)
    for row in rows:
        for table in row.regions:
            groups[table.kind, table.treatment, _columns(table)].append((row, table))
    plots: list[dict[str, Any]] = []
    for tables in groups.values():
        by_region: dict[str, list[_Point]] = {name: [] for name in _chosen(tables[0][1])}
        for row, table in tables:
            last = {_called(cells): cells for cells in table.rows()}
            for name in by_region.keys() & last.keys():
                by_region[name].append(_Point(row, table, last[name]))
        plots += filter(None, map(_plot, by_region, by_region.values()))
    return plots


def _columns(table: RegionsFile) -> tuple[str, ...]:
    """Those of the value to publish, and of its interval's ends or its SE if it has them."""
    value, prefix = ("suvr", "suvr_") if "suvr" in table.header else ("mean", "")
    for errors in ([f"{prefix}lower", f"{prefix}upper"], [f"{prefix}se"]):
        if errors[0] in table.header:
            return value, *errors
    return (value,)


def _called(cells: dict[str, str]) -> str:
    """A label's number is part of it, since two labels may have one name."""
    name = cells.get("name", "n/a")
    if cells["label"] == "n/a":
        return name
    return f"Label {cells['label']}" if name == "n/a" else f"{name} ({cells['label']})"


def _chosen(table: RegionsFile) -> list[str]:
    """The reference itself is 1 in every image, and shows nothing."""
    regions = {_called(cells): cells for cells in table.rows() if cells.get("suvr") != "1"}
    composites = [name for name, cells in regions.items() if cells["label"] == "n/a"]
    by_size = sorted(regions, key=lambda name: -_number(regions[name].get("volume_ml")))
    return composites[:_MOST_COMPOSITES] or by_size[:_LARGEST]


def _number(text: str | None) -> float:
    with suppress(TypeError, ValueError):
        return float(text)  # type: ignore[arg-type]
    return math.nan


def _plot(region: str, points: list[_Point]) -> dict[str, Any] | None:
    table = points[0].table
    columns = _columns(table)
    numbers = np.array([[_number(point.cells[key]) for key in columns] for point in points])
    if not (is_known := np.isfinite(numbers).all(axis=1)).any():
        return None
    points = list(compress(points, is_known))
    numbers = numbers[is_known]
    reach = None
    if len(columns) == 3:
        levels = {point.table.confidence for point in points}
        reach = (
            f"{100 * table.confidence:g}% interval"
            if table.confidence and len(levels) == 1
            else "Interval"
        )
    elif len(columns) == 2:
        reach = "± 1 SE"
        numbers = numbers[:, :1] + numbers[:, 1:] * [0, -1, 1]
    else:
        numbers = numbers.repeat(3, axis=1)

    pvc, reference, window = table.treatment
    about = [
        table.kind,
        reference and f"over {reference}",
        pvc and f"corrected for partial volume ({pvc})",
        window,
        any(point.cells["frame"] != "0" for point in points) and "the last frame (see --window)",
    ]
    style = ".3f" if columns[0] == "suvr" else ".5g"
    drawn = zip(points, _titles(points), in_percent(numbers), numbers, strict=True)
    return {
        "region": region,
        "about": ", ".join(part for part in about if part),
        "measure": "SUVR" if columns[0] == "suvr" else "Mean",
        "reach": reach,
        "ends": (float(numbers.min()), float(numbers.max())),
        "points": [
            {
                "row": point.row,
                "title": title,
                "at": at,
                "words": [format(n, style) for n in values],
            }
            for point, title, at, values in drawn
        ],
    }


def _titles(points: list[_Point]) -> list[str]:
    """Each image's subject, and those of its entities that tell it from the others."""
    entities = [point.table.name.entities for point in points]
    shared = set.intersection(*(set(pairs.items()) for pairs in entities))
    return [
        " ".join(
            f"{key}-{value}"
            for key, value in pairs.items()
            if key == "sub" or (key, value) not in shared
        )
        for pairs in entities
    ]
