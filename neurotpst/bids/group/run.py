"""The group level: gather what became of each image, and write the cohort's tables and page."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

from neurotpst.bids import derivative
from neurotpst.bids.datasets import Dataset
from neurotpst.bids.finding.images import find_images
from neurotpst.bids.finding.selection import Selection
from neurotpst.bids.group.cohort import CohortRow, cohort_page, cohort_table, mark_outliers
from neurotpst.bids.group.regions import read_regions, regions_table
from neurotpst.bids.names import MODALITIES, OTHER_OUTPUTS, Name
from neurotpst.errors import InputError
from neurotpst.files.json_files import read_object
from neurotpst.files.ledger import RECORD, Ledger
from neurotpst.report.wording import by_frame

TABLE = "group_metrics.tsv"
PAGE = "group_report.html"
REGIONS = "group_regions.tsv"

_MASK_KINDS = ("auto", "mni152", "labels")


def summarise(
    datasets: list[Dataset], output: Path, selection: Selection, force: bool
) -> list[CohortRow]:
    """Write the tables and the page into `output`, and return their rows."""
    if not derivative.check_folder(output, datasets):
        raise InputError(f"{output} holds no results. Run the participant level first.")
    rows = [row for row in _gather(output) if selection.admits(row.name)]
    # Only whole participants, since their runs may have selected images in ways not repeated here.
    seen = {row.name.entities.get("sub") for row in rows}
    rows += [
        CohortRow(image.file.relative, "not run", ["No run has started on this participant."])
        for image in find_images(datasets, selection)
        if image.file.name.entities.get("sub") not in seen
    ]
    selection.check_found((row.name for row in rows), str(output))
    rows.sort(key=lambda row: row.source)
    mark_outliers(rows)
    contents: dict[Path, Iterable[bytes]] = {
        output / TABLE: [_encoded(cohort_table(rows))],
        output / PAGE: [bytes(cohort_page(rows, datasets[0].title, TABLE))],
    }
    if any(row.regions for row in rows):
        contents[output / REGIONS] = map(_encoded, regions_table(rows))
    ledger = Ledger.read(output / derivative.GROUP_SIDECAR)
    ledger.claim(contents, force=force)
    with ledger.writing(contents, stale={output / REGIONS} - contents.keys()) as temporary:
        for path, parts in contents.items():
            with temporary[path].open("wb") as file:
                file.writelines(parts)
    return rows


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _gather(output: Path) -> list[CohortRow]:
    """A logged problem is newer than any result of the same image, and takes its place."""
    logged = (
        CohortRow(e["source"], e["status"], [e["message"]]) for e in derivative.problems(output)
    )
    return list({row.name.output("image"): row for row in (*_results(output), *logged)}.values())


def _results(output: Path) -> Iterator[CohortRow]:
    # Each level is spelt out, because ** does not follow links.
    patterns = (f"sub-*/{session}*/*_desc-*[tT]pst_*.json" for session in ("", "ses-*/"))
    for path in (path for pattern in patterns for path in output.glob(pattern)):
        relative = path.relative_to(output).as_posix()
        if Name.parse(relative).suffix not in MODALITIES or "/." in relative:
            continue
        try:
            yield _finished(read_object(path, "sidecar")[RECORD], path)
        except (ValueError, LookupError, TypeError):
            yield CohortRow(
                relative, "failed", ["Its sidecar is damaged. Run the participant again."]
            )


def _finished(record: dict[str, Any], sidecar: Path) -> CohortRow:
    if lost := [name for name in record["files"] if not sidecar.with_name(name).exists()]:
        return CohortRow(
            record["source"], "failed", [f"{lost[0]} is gone. Run the participant again."]
        )
    mask = record["mask"]["source"]
    n_voxels = record["mask"]["n_voxels"]
    measures = {
        "mask": mask if mask in _MASK_KINDS else "own" if mask.startswith("bids:") else "given",
        "n_frames": record["input"]["n_frames"],
        "mask_ml": n_voxels * math.prod(record["input"]["voxel_size_mm"]) / 1000,
        "equivalent_fwhm_mm": _typical(record.get("equivalent_fwhm_mm")),
        **{key: _typical(record["metrics"][key]) for key in ("rmse", "mae", "psnr", "mrae")},
    }
    tables = (name for name in record["files"] if name.endswith(f"_{OTHER_OUTPUTS['regions']}"))
    regions = sorted(map(sidecar.with_name, tables))
    try:
        for table in regions:
            read_regions(table)
    except InputError as error:
        return CohortRow(record["source"], "failed", [str(error)])
    return CohortRow(record["source"], "done", record["warnings"], measures, regions)


def _typical(value: Any) -> float | None:
    """A volume's number, or the median of a series' numbers."""
    return float(median(numbers)) if (numbers := by_frame(value)) else None
