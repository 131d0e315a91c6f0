"""The images' tables of regional means, gathered into one for the cohort."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from neurotpst.bids.group.cohort import CohortRow
from neurotpst.bids.names import Name
from neurotpst.errors import InputError
from neurotpst.files.tables import open_table
from neurotpst.report.metrics import cell


def regions_table(rows: list[CohortRow]) -> Iterator[str]:
    """Its lines: each line of each image's table, after the image's name and entities.

    One table at a time is in memory, since a cohort of series has millions of lines.
    """
    tables = [
        (row, row.name.segmented(Name.parse(path.name).segmentation), path)
        for row in rows
        for path in row.regions
    ]
    columns = _union(read_regions(path)[0] for *_, path in tables)
    keys = [key for key in _union(name.entities for _, name, _ in tables) if key != "sub"]
    # `label` is an entity too.
    titles = [f"{key}_entity" if key in columns else key for key in keys]
    yield _line(map(cell, ["participant_id", "image", *titles, "suffix", *columns]))
    for row, name, path in tables:
        identity = [name.folder.parts[0], row.title, *map(name.entities.get, keys), name.suffix]
        start = list(map(cell, identity))
        header, *lines = read_regions(path)
        for line in lines:
            cells = dict(zip(header, line, strict=True))
            yield _line([*start, *(cell(cells.get(column)) for column in columns)])


def read_regions(path: Path) -> list[list[str]]:
    """The header and the lines of one image's table."""
    lines = [row.cells for row in open_table(path, lambda row: "mean" in row.cells).rows()]
    if len({*map(len, lines)}) != 1 or not {"label", "frame", "mean"} <= set(lines[0]):
        raise InputError(f"{path.name} is damaged. Run the participant again with --force.")
    return lines


def _union(groups: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(item for group in groups for item in group))


def _line(cells: Iterable[str]) -> str:
    return "\t".join(cells) + "\n"
