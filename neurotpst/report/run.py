"""The report of one run."""

from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, TypedDict

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.report import charts, wording
from neurotpst.report.guide import guide_section
from neurotpst.report.page import HTMLReport, render
from neurotpst.report.regions import regions_section
from neurotpst.report.series import SeriesViews, series_section
from neurotpst.report.slices import Planes, colour_scale

_DETAILS_SHOWN_ELSEWHERE = ("software", "version", "metrics", "notes", "warnings", "penalty_curve")


class Views(TypedDict):
    """Canonical volumes of one `frame`, and the mesh with its `vertices` in voxel indices.

    `fit`, `log_se`, the local `widths` of the smoothing and the `guide`'s term are NaN outside the
    mask. `means` is the result's mean in each frame.
    """

    frame: int
    means: list[float]
    input: Floats
    fit: Floats
    log_se: Floats | None
    widths: Floats | None
    guide: Floats | None
    mask: Bools
    voxel_size: Floats
    vertices: Floats
    tetrahedra: Ints
    series: SeriesViews | None


def run_report(sidecar: dict[str, Any], views: Views, regions: dict[str, Any] | None) -> HTMLReport:
    """The page for a run's `sidecar`, and for the (frames, r) columns of its `regions`."""
    frame, metrics = views["frame"], sidecar["metrics"]
    curve = _of_frame(sidecar.get("penalty_curve"), frame)
    chosen = _of_frame(sidecar.get("penalty"), frame)
    columns = [value if isinstance(value, list) else [value] for value in metrics.values()]
    return render(
        "run.html",
        title=PurePath(sidecar["input"]["name"]).name,
        sidecar=sidecar,
        frame=frame,
        amount=wording.amount_of_smoothing(sidecar),
        n_tetrahedra=sidecar["mesh"]["n_tetrahedra"],
        criterion=charts.data_uri(charts.criterion_chart(curve, chosen), 200) if curve else None,
        noise=_noise(_of_frame(sidecar.get("noise_model"), frame)),
        metrics=[dict(zip(metrics, row, strict=True)) for row in zip(*columns, strict=True)],
        by_frame=_by_frame(sidecar, views["means"]),
        methods=wording.methods(sidecar),
        citation=wording.CITATION,
        details=list(
            _flat({k: v for k, v in sidecar.items() if k not in _DETAILS_SHOWN_ELSEWHERE})
        ),
        **_pictures(views, _of_frame(sidecar.get("guide"), frame)),
        series=_series(sidecar, views),
        regions=regions and regions_section(regions, frame),
    )


def _pictures(views: Views, guide: dict[str, Any] | None) -> dict[str, Any]:
    mask = views["mask"]
    planes = Planes.through(mask, views["voxel_size"])
    low, high = scale = colour_scale(np.concatenate([views["input"][mask], views["fit"][mask]]))
    around_zero = ((low - high) / 2, (high - low) / 2)
    figures = {
        "input": planes.row(views["input"], scale, "gray", outline=mask),
        "result": planes.row(views["fit"], scale, "gray"),
        "removed": planes.row(views["input"] - views["fit"], around_zero, "gray"),
        "mesh": planes.mesh(views["fit"], scale, views["vertices"], views["tetrahedra"]),
    }
    scales = {"input": scale, "removed": around_zero}
    for name, volume in (("se", views["log_se"]), ("widths", views["widths"])):
        if volume is not None:
            scales[name] = colour_scale(volume)
            figures[name] = planes.row(volume, scales[name], "viridis")
    term = views["guide"]
    return {
        "guide": guide and term is not None and guide_section(guide, term, planes, around_zero),
        "pictures": {name: charts.data_uri(figure) for name, figure in figures.items()},
        "scales": scales,
        "gradients": {colours: charts.gradient(colours) for colours in ("gray", "viridis")},
    }


def _series(sidecar: dict[str, Any], views: Views) -> dict[str, Any] | None:
    if views["series"] is None:
        return None
    planes = Planes.through(views["mask"], views["voxel_size"])
    return series_section(sidecar["series"], views["series"], planes)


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
