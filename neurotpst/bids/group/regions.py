"""The images' tables of regional means, gathered into one for the cohort."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from neurotpst.bids.group.cohort import CohortRow
from neurotpst.bids.group.regions_file import Treatment
from neurotpst.report.metrics import cell

_OF_A_RUN = "pvc", "psf_fwhm_mm", "reference", "noise_trusted", "n_warnings"


def regions_table(rows: list[CohortRow]) -> Iterator[str]:
    """Its lines: each line of each image's table, between its name and how it was made.

    One table at a time is in memory, since a cohort of series has millions of lines.
    """
    tables = [(row, table) for row in rows for table in row.regions]
    columns = _union(table.header for _, table in tables)
    entities = _union(table.name.entities for _, table in tables)
    keys = [key for key in entities if key not in ("sub", "pvc")]
    # `label` is an entity too.
    titles = [f"{key}_entity" if key in columns else key for key in keys]
    yield _line(map(cell, ["participant_id", "image", *titles, "suffix", *columns, *_OF_A_RUN]))
    for row, table in tables:
        name = table.name
        identity = [name.folder.parts[0], row.title, *map(name.entities.get, keys), name.suffix]
        pvc, reference, _ = table.treatment
        of_run = [pvc, table.fwhm, reference, str(table.is_trusted).lower(), len(row.messages)]
        start, end = (list(map(cell, values)) for values in (identity, of_run))
        for cells in table.rows():
            yield _line([*start, *(cell(cells.get(column)) for column in columns), *end])


def mixtures(rows: list[CohortRow]) -> list[str]:
    """Return a warning for each kind of image whose tables were not all made alike."""
    kinds = defaultdict(list)
    for table in (table for row in rows for table in row.regions):
        kinds[table.kind].append(table.treatment)
    found = []
    for kind, treatments in kinds.items():
        for field, values in zip(Treatment._fields, zip(*treatments, strict=True), strict=True):
            if len(counts := Counter(values)) > 1:
                listed = "; ".join(f"{value or 'none'} in {n}" for value, n in counts.items())
                columns = (
                    "columns frame_start and frame_end" if field == "window" else f"column {field}"
                )
                found.append(
                    f"The group is mixed: the tables of {kind} differ in their {field} ({listed}). "
                    f"Their values cannot be pooled. Tell them apart by the {columns}."
                )
    return found


def _union(groups: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(item for group in groups for item in group))


def _line(cells: Iterable[str]) -> str:
    return "\t".join(cells) + "\n"
