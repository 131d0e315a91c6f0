"""The report of one run."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.report import charts, wording
from neurotpst.report.page import HTMLReport, render
from neurotpst.report.regions import regions_section
from neurotpst.report.series import SeriesViews, series_section
from neurotpst.report.slices import REFERENCE, Outline, Planes, colour_scale

_DETAILS_SHOWN_ELSEWHERE = ("software", "version", "metrics", "notes", "warnings", "penalty_curve")
_THUMBNAIL_DPI = 36


class Views(NamedTuple):
    """Canonical `volumes` of one `frame`, and the result's `means` in each.

    The volumes are the "input", the "fit" and any log "se", local "widths" and "guide"'s term. All
    but the first are NaN outside the `mask`. The `mesh` has its vertices in voxel indices.
    The `atlas` holds its labels and its reference, as volumes that are filled in the `planes`.
    """

    frame: int
    means: list[float]
    volumes: dict[str, Floats]
    mask: Bools
    planes: Planes
    mesh: tuple[Floats, Ints]
    series: SeriesViews | None
    atlas: tuple[Ints, Bools] | None


def run_report(sidecar: dict[str, Any], views: Views, regions: dict[str, Any] | None) -> HTMLReport:
    """The page for a run's `sidecar`, and for the (frames, r) columns of its `regions`."""
    frame = views.frame
    metrics = sidecar["metrics"]
    keys = "penalty_curve", "penalty", "guide", "noise_model"
    curve, chosen, guide, noise = (_of_frame(sidecar.get(key), frame) for key in keys)
    columns = [value if isinstance(value, list) else [value] for value in metrics.values()]
    return render(
        "run.html",
        title=sidecar["input"]["name"],
        sidecar=sidecar,
        frame=frame,
        hides_face=views.planes.face is not None,
        amount=wording.amount_of_smoothing(sidecar),
        criterion=charts.data_uri(charts.criterion_chart(curve, chosen), 200) if curve else None,
        noise=_noise(noise),
        metrics=[dict(zip(metrics, row, strict=True)) for row in zip(*columns, strict=True)],
        by_frame=_by_frame(sidecar, views.means),
        methods=wording.methods(sidecar),
        citation=wording.CITATION,
        details=list(
            _flat({k: v for k, v in sidecar.items() if k not in _DETAILS_SHOWN_ELSEWHERE})
        ),
        **_pictures(views),
        guide=guide and guide | {"distance": np.linalg.norm(guide["shift_mm"] or 0)},
        series=views.series and series_section(sidecar["series"], views.series, views.planes),
        regions=regions and regions_section(regions, frame),
    )


def _pictures(views: Views) -> dict[str, Any]:
    planes = views.planes
    volumes = views.volumes
    before = views.volumes["input"]
    after = views.volumes["fit"]
    low, high = scale = colour_scale(np.concatenate([before[views.mask], after[views.mask]]))
    around_zero = ((low - high) / 2, (high - low) / 2)
    figures = {
        "input": planes.row(before, scale, "gray", [Outline(views.mask)]),
        "result": planes.row(after, scale, "gray"),
        "removed": planes.row(before - after, around_zero, "gray"),
        "mesh": planes.mesh(after, scale, *views.mesh),
    }
    scales = {"input": scale, "removed": around_zero}
    for name in volumes.keys() & {"se", "widths"}:
        scales[name] = colour_scale(volumes[name])
        figures[name] = planes.row(volumes[name], scales[name], "viridis")
    if np.nan_to_num(volumes.get("guide", 0)).any():
        figures["guide"] = planes.row(volumes["guide"], around_zero, "gray")
    if views.atlas:
        labels, reference = views.atlas
        outlines = [Outline(labels, width=0.5), Outline(reference, REFERENCE, 1.6)]
        figures["atlas"] = planes.row(before, colour_scale(before[views.mask]), "gray", outlines)
    pictures = {name: charts.data_uri(figure) for name, figure in figures.items()}
    outlined = figures.get("atlas", figures["input"])
    # Lines shrink with the picture, and would vanish.
    for lines in (lines for panel in outlined.axes for lines in panel.collections):
        lines.set_linewidth(3 * np.array(lines.get_linewidth()))
    pictures["thumbnail"] = charts.data_uri(outlined, _THUMBNAIL_DPI)
    return {
        "pictures": pictures,
        "scales": scales,
        "gradients": {colours: charts.gradient(colours) for colours in ("gray", "viridis")},
    }


def _noise(model: dict[str, Any] | None) -> dict[str, Any] | None:
    if not model or not model.get("spectrum", {}).get("image"):
        return None
    return model | {"chart": charts.data_uri(charts.spectrum_chart(model["spectrum"]), 170)}


def _by_frame(sidecar: dict[str, Any], means: list[float]) -> dict[str, str]:
    if len(means) == 1:
        return {}
    metrics = sidecar["metrics"]
    series = {
        "Mean in the mask": means,
        "Equivalent FWHM (mm)": sidecar.get("equivalent_fwhm_mm"),
        "RMSE": metrics["rmse"],
        "PSNR (dB)": metrics["psnr"],
    }
    return {
        title: charts.data_uri(charts.frame_chart(values, title), 200)
        for title, values in series.items()
        if isinstance(values, list) and wording.span(values)
    }


def _of_frame(value: Any, frame: int) -> Any:
    return value[frame] if isinstance(value, list) else value


def _flat(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if key == "spectrum":
            continue
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key}: {text}" for key, text in _flat(value)) + ")"
    if isinstance(value, list):
        return ", ".join(map(_text, value[:8])) + (", …" if len(value) > 8 else "")
    return f"{value:.6g}" if isinstance(value, float) else str(value)
