"""Turning the text of a table into rows of cells, however it was saved."""

import csv
import io
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from neurotpst.errors import InputError
from neurotpst.runtime.text import is_numeric, read_text

# In order of preference: a comma beside one of the first two is a decimal comma.
_DELIMITERS = ("\t", ";", ",", " ", "|")


class Row(NamedTuple):
    """The cells of one row, and its line in the file, counted from 1."""

    line: int
    cells: list[str]

    def count_numbers(self) -> int:
        """How many cells look like numbers, with either decimal mark."""
        return sum(is_numeric(cell) for cell in self.cells)


def read_rows(path: Path, encoding: str | None = None) -> tuple[list[Row], str]:
    """The rows of a text table that are not empty, and its delimiter."""
    text = read_text(path, encoding, "give its --encoding")
    delimiter = max(_DELIMITERS, key=lambda delimiter: _score(text[:200_000], delimiter))
    rows = []
    try:
        for row in _split(text, delimiter, strict=True):
            rows.append(row)
    except csv.Error as error:
        raise InputError(
            f"The table {path} cannot be read after row {rows[-1].line if rows else 0}: {error}. "
            "Look for a quotation mark that is not closed."
        ) from error
    return rows, delimiter


def _score(text: str, delimiter: str) -> int:
    """How many of the first rows would hold three numbers."""
    try:
        rows = islice(_split(text, delimiter, strict=False), 500)
        return sum(row.count_numbers() >= 3 for row in rows)
    except csv.Error:
        return 0


def _split(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    for cells in reader:
        if "".join(cells).strip():
            yield Row(reader.line_num, cells)
