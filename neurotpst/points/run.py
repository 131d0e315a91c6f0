"""From a table of observations to the tables and the spline of its fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.files.atomic import is_same_file
from neurotpst.files.ledger import ledger_beside
from neurotpst.mesh.files import mesh_paths
from neurotpst.options import Settings
from neurotpst.points.cloud import Reading, delimiter_for, load_cloud, write_cloud
from neurotpst.points.fit import Interval, estimates, fit_cloud, fit_metrics
from neurotpst.report.metrics import metrics_table
from neurotpst.runtime.messages import warn


@dataclass(frozen=True)
class Files:
    """The files that the user named."""

    table: Path
    output: Path
    predict: Path | None = None
    spline: Path | None = None

    @property
    def metrics(self) -> Path:
        """Where the metrics go."""
        return self.output.with_name(f"{self.output.stem}_metrics.tsv")

    @property
    def predicted(self) -> Path:
        """Where the predictions at the points of `predict` go."""
        return self.output.with_stem(f"{self.output.stem}_predicted")

    @property
    def outputs(self) -> list[Path]:
        """Every file that the run writes, but for its sidecar."""
        paths = [self.output, self.metrics, self.predict and self.predicted, self.spline]
        return [path for path in paths if path is not None]


def fit_table(
    files: Files, reading: Reading, settings: Settings, interval: Interval | None, force: bool
) -> dict[str, Any]:
    """Fit the table, write all the outputs or none, and return the metrics."""
    delimiter_for(files.output)
    ledger = ledger_beside(files.output)
    inputs = [files.table, files.predict, *mesh_paths(settings.mesh)]
    ledger.claim(files.outputs, inputs, force)
    cloud = load_cloud(files.table, reading)
    targets = files.predict and load_cloud(files.predict, reading, with_values=False)
    points = np.vstack([table.points for table in (cloud, targets) if table])
    try:
        model = fit_cloud(cloud, settings)
        columns = estimates(model, points, settings, interval)
    except InputError as error:
        raise InputError(f"The table {files.table} cannot be fitted. {error}") from error
    at_data = {name: column[: len(cloud.points)] for name, column in columns.items()}
    others = {name: column[len(cloud.points) :] for name, column in columns.items()}
    metrics = fit_metrics(model, cloud, at_data["fitted"])
    _warn_if_outside(at_data["fitted"][np.isnan(cloud.values)], f"missing values in {files.table}")
    _warn_if_outside(others["fitted"], f"points in {files.predict}")
    is_read = any(is_same_file(files.predicted, path) for path in inputs if path)
    stale = [] if targets or is_read else [files.predicted]
    with ledger.writing(files.outputs, stale=stale) as temporary:
        residuals = {"residual": cloud.values - at_data["fitted"]}
        write_cloud(temporary[files.output], cloud, at_data | residuals)
        temporary[files.metrics].write_text(metrics_table([metrics]), encoding="utf-8")
        if targets:
            write_cloud(temporary[files.predicted], targets, others)
        if files.spline:
            model.spline_.to_filename(temporary[files.spline])
    return metrics


def _warn_if_outside(fitted: Floats, what: str) -> None:
    if count := np.isnan(fitted).sum():
        warn(f"{count:,} of the {len(fitted):,} {what} lie outside the mesh, and stay empty.")
