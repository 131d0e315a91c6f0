"""An ASL series' aslcontext.tsv, which says what each volume is."""

from pathlib import Path
from typing import NamedTuple

from neurotpst.errors import InputError
from neurotpst.files.tables import open_table

_COLUMN = "volume_type"
_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "norf", "n/a")


class AslContext(NamedTuple):
    """The table's `header`, and for each volume one of its `rows` and `types`, in lower case."""

    header: list[str]
    rows: list[list[str]]
    types: list[str]


def read_asl_context(path: Path) -> AslContext:
    """Read the table at `path`."""
    table = open_table(path, lambda row: _COLUMN in row.titles).rows()
    if not (table and _COLUMN in table[0].titles):
        raise InputError(f"{path} does not start with a header that has the column {_COLUMN}.")
    header = table[0].stripped
    column = table[0].titles.index(_COLUMN)
    header[column] = _COLUMN
    while not header[-1]:
        header.pop()
    for row in table[1:]:
        if len(row.cells) < len(header) or any(row.stripped[len(header) :]):
            raise InputError(f"Row {row.line} of {path} does not have the header's columns.")
        if row.titles[column] not in _TYPES:
            raise InputError(f"{row.titles[column][:40]!r} in {path} is no {_COLUMN} of BIDS.")
    rows = [row.stripped[: len(header)] for row in table[1:]]
    return AslContext(header, rows, [row.titles[column] for row in table[1:]])
