"""The group level: gather what became of each image, and write the cohort's tables and page."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

from neurotpst.bids import derivative
from neurotpst.bids.datasets import Dataset
from neurotpst.bids.finding.images import find_images
from neurotpst.bids.finding.selection import Selection
from neurotpst.bids.group.cohort import CohortRow, cohort_page, cohort_table, mark_outliers
from neurotpst.bids.group.plots import plots_of
from neurotpst.bids.group.regions import mixtures, regions_table
from neurotpst.bids.group.regions_file import RegionsFile
from neurotpst.bids.names import MODALITIES, OTHER_OUTPUTS, Name
from neurotpst.errors import InputError
from neurotpst.files.json_files import read_object
from neurotpst.files.ledger import RECORD, Ledger
from neurotpst.report.page import thumbnail_of
from neurotpst.report.wording import by_frame
from neurotpst.runtime.limits import OUT_OF_REGISTER_MM
from neurotpst.runtime.messages import warn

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
    rows = [row for row in _gather(output) if selection.admits(Name.parse(row.source))]
    # Only whole participants, since their runs may have selected images in ways not repeated here.
    seen = {row.name.entities.get("sub") for row in rows}
    rows += [
        CohortRow(image.file.relative, "not run", ["No run has started on this participant."])
        for image in find_images(datasets, selection)
        if image.file.name.entities.get("sub") not in seen
    ]
    selection.check_found((Name.parse(row.source) for row in rows), str(output))
    rows.sort(key=lambda row: (row.source, row.is_corrected))
    mark_outliers(rows)
    mixed = mixtures(rows)
    for message in mixed:
        warn(message)
    page = cohort_page(rows, datasets[0].title, TABLE, mixed, plots_of(rows))
    contents: dict[Path, Iterable[bytes]] = {
        output / TABLE: [_encoded(cohort_table(rows))],
        output / PAGE: [bytes(page)],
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
        CohortRow(e["source"], e["status"], [e["message"]], _is_corrected(path, e["source"]))
        for path, e in derivative.problems(output)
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
            yield _finished(read_object(path, "sidecar"), path)
        except (ValueError, LookupError, TypeError):
            yield CohortRow(
                relative, "failed", ["Its sidecar is damaged. Run the participant again."]
            )


def _is_corrected(sidecar: Path, source: str) -> bool:
    """Whether an output's `sidecar` has the entity of --psf, which its `source` lacks."""
    return "pvc" in Name.parse(sidecar.name).entities.keys() - Name.parse(source).entities.keys()


def _finished(fields: dict[str, Any], sidecar: Path) -> CohortRow:
    record = fields[RECORD]
    source = record["source"]
    row = CohortRow(source, "failed", [], _is_corrected(sidecar, source))
    if lost := [name for name in record["files"] if not sidecar.with_name(name).exists()]:
        return replace(row, messages=[f"{lost[0]} is gone. Run the participant again."])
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
    try:
        regions = [
            RegionsFile.of(sidecar.with_name(name), row.name, fields) for name in sorted(tables)
        ]
    except InputError as error:
        return replace(row, messages=[str(error)])
    offset = record.get("atlas_misregistration_mm") or record.get("psf", {}).get(
        "misregistration_mm"
    )
    outliers = {}
    if offset and offset >= OUT_OF_REGISTER_MM:
        outliers["registration"] = f"{offset:.0f} mm off its segmentation"
    return replace(
        row,
        status="done",
        messages=record["warnings"],
        measures=measures,
        regions=regions,
        outliers=outliers,
        thumbnail=thumbnail_of(sidecar.with_name(Path(row.name.output("report")).name)),
    )


def _typical(value: Any) -> float | None:
    """A volume's number, or the median of a series' numbers."""
    return float(median(numbers)) if (numbers := by_frame(value)) else None
