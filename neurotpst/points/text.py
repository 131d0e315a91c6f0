"""Turning the text of a table into rows of cells, however it was saved."""

import csv
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from neurotpst.errors import InputError
from neurotpst.runtime.text import is_numeric, read_text, split_rows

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
        for row in split_rows(text, delimiter, strict=True):
            rows.append(Row(*row))
    except csv.Error as error:
        raise InputError(
            f"The table {path} cannot be read after row {rows[-1].line if rows else 0}: {error}. "
            "Look for a quotation mark that is not closed."
        ) from error
    return rows, delimiter


def _score(text: str, delimiter: str) -> int:
    """How many of the first rows would hold three numbers."""
    try:
        rows = islice(split_rows(text, delimiter), 500)
        return sum(Row(*row).count_numbers() >= 3 for row in rows)
    except csv.Error:
        return 0
