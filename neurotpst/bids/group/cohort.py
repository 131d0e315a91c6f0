"""The cohort's rows: their outliers, their table and their page."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from statistics import median
from typing import Any

from neurotpst.bids.group.regions_file import RegionsFile
from neurotpst.bids.names import Name
from neurotpst.report.metrics import metrics_table
from neurotpst.report.page import HTMLReport, render

_MEASURES = ("mask", "n_frames", "mask_ml", "equivalent_fwhm_mm", "rmse", "mae", "psnr", "mrae")
_WATCHED = {"mask_ml": "mask volume", "equivalent_fwhm_mm": "smoothing", "psnr": "PSNR"}
_PEERS_SHARE = ("trc", "task", "acq", "rec", "echo", "part", "space", "res", "pvc")

_FEWEST_PEERS = 5
_ROBUST_SDS = 3.5
_SD_PER_MAD = 1.4826
# Of the median. Without it, in a cohort that is nearly all alike, a trifle would stand out.
_LEAST_SD = 0.05


@dataclass
class CohortRow:
    """One image, by its `source` path. `status` is "done", "failed", "unfinished" or "not run".

    An image that `is_corrected` by --psf has a row besides. `regions` are its tables of regional
    means, one for each segmentation, and `thumbnail` is a picture's data URI.
    """

    source: str
    status: str
    messages: list[str]
    is_corrected: bool = False
    measures: dict[str, Any] = field(default_factory=dict)
    regions: list[RegionsFile] = field(default_factory=list)
    outliers: dict[str, str] = field(default_factory=dict)
    thumbnail: str | None = None

    @property
    def name(self) -> Name:
        """The entities and suffix that its outputs are named after."""
        return Name.parse(self.source).corrected(self.is_corrected)

    @property
    def title(self) -> str:
        """The input's name, without folder and extension."""
        return PurePosixPath(self.source).name.partition(".")[0]

    @property
    def report(self) -> str | None:
        """The path of its report within the output dataset."""
        return self.name.output("report") if self.status == "done" else None


def mark_outliers(rows: list[CohortRow]) -> None:
    """Fill in `outliers`, comparing each image only with those of its own kind."""
    groups = defaultdict(list)
    for row in rows:
        kind = (row.name.suffix, *map(row.name.entities.get, _PEERS_SHARE))
        for measure in _WATCHED:
            if row.measures.get(measure) is not None:
                groups[measure, kind].append(row)
    for (measure, _), peers in groups.items():
        if len(peers) >= _FEWEST_PEERS:
            _mark(peers, measure)


def _mark(peers: list[CohortRow], measure: str) -> None:
    values = [row.measures[measure] for row in peers]
    centre = median(values)
    spread = max(_SD_PER_MAD * median(abs(v - centre) for v in values), _LEAST_SD * abs(centre))
    for row, value in zip(peers, values, strict=True):
        if abs(value - centre) > _ROBUST_SDS * spread:
            row.outliers[measure] = f"{'high' if value > centre else 'low'} {_WATCHED[measure]}"


def cohort_table(rows: list[CohortRow]) -> str:
    """Tab-separated text, with one line for each image."""
    return metrics_table([_columns(row) for row in rows])


def _columns(row: CohortRow) -> dict[str, Any]:
    return {
        "participant_id": row.name.folder.parts[0],
        "image": row.title,
        "status": row.status,
        "outlier": ", ".join(row.outliers.values()),
        **{measure: row.measures.get(measure) for measure in _MEASURES},
        "report": row.report,
        "messages": " ".join(row.messages),
    }


def tally(rows: list[CohortRow]) -> str:
    """How many images ended in which way, as a sentence."""
    counts = Counter(row.status for row in rows)
    parts = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
    outliers = sum(bool(row.outliers) for row in rows)
    return f"Images: {parts}. Outliers: {outliers:,}."


def cohort_page(
    rows: list[CohortRow], title: str, table: str, mixed: list[str], plots: list[dict[str, Any]]
) -> HTMLReport:
    """The page, which links to each report and to the file `table` beside it.

    It warns of what is `mixed`, and draws the `plots` of regions.
    """
    rule = {"sds": _ROBUST_SDS, "peers": _FEWEST_PEERS}
    parts = {"tally": tally(rows), "table": table, "rule": rule, "mixed": mixed, "plots": plots}
    return render("cohort.html", title=title, rows=rows, **parts)
