"""Reading a table however it was saved, and keeping a cell from being run as a formula."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from neurotpst.errors import InputError
from neurotpst.files.text import read_text
from neurotpst.runtime.messages import warn

# In order of preference: a comma beside one of the first two is a decimal comma.
_DELIMITERS = ("\t", ";", ",", " ", "|")
# The delimiter is chosen on this many rows, within so many characters.
_ROWS_TRIED = 500
_CHARACTERS_TRIED = 200_000
_NUMERIC = re.compile(r"[-+−]?[.,]?[0-9][0-9.,]*(?:[eE][-+−]?[0-9]+)?")


class Row(NamedTuple):
    """The cells of one row, and its line in the file, counted from 1."""

    line: int
    cells: list[str]

    @property
    def stripped(self) -> list[str]:
        """The cells without the space around them."""
        return [cell.strip() for cell in self.cells]

    @property
    def titles(self) -> list[str]:
        """The cells as a header's are compared: stripped, and in lower case."""
        return [cell.strip().casefold() for cell in self.cells]

    def count_numbers(self) -> int:
        """How many cells look like numbers, with either decimal mark."""
        return sum(is_numeric(cell) for cell in self.cells)


class TextTable(NamedTuple):
    """The `text` of the table at `path`, and the `delimiter` between its cells.

    It `has_expected_rows` if any row near its start looked as its reader expected.
    """

    path: Path
    text: str
    delimiter: str
    has_expected_rows: bool = True

    def rows(self) -> list[Row]:
        """Those that are not empty."""
        rows: list[Row] = []
        try:
            for row in _split_rows(self.text, self.delimiter, strict=True):
                rows.append(row)
        except csv.Error as error:
            raise InputError(
                f"The table {self.path} cannot be read after row {rows[-1].line if rows else 0}: "
                f"{error}. Look for a quotation mark that is not closed."
            ) from error
        return rows


def open_table(
    path: Path,
    is_expected: Callable[[Row], bool],
    encoding: str | None = None,
    way_out: str = "save it as UTF-8",
) -> TextTable:
    """Read a table, and find its delimiter.

    Parameters
    ----------
    path : the file
    is_expected : whether a row looks as the caller's should. The delimiter that gives most wins.
    encoding : the text's, if the user gave it
    way_out : what to do if a code page that had to be guessed is the wrong one
    """
    text, is_guessed = read_text(path, "table", encoding)
    if is_guessed:
        warn(
            f"The table {path} is not UTF-8, and was read as Windows-1252. Its numbers do not "
            f"depend on that. If its text comes out wrong, {way_out}."
        )

    def n_expected(delimiter: str) -> int:
        rows = islice(_split_rows(text[:_CHARACTERS_TRIED], delimiter), _ROWS_TRIED)
        try:
            return sum(map(is_expected, rows))
        except csv.Error:
            return 0

    delimiter = max(_DELIMITERS, key=n_expected)
    return TextTable(path, text, delimiter, n_expected(delimiter) > 0)


def _split_rows(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    """The rows of the `text` that are not empty."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    return (Row(reader.line_num, cells) for cells in reader if "".join(cells).strip())


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return _NUMERIC.fullmatch(cell.strip()) is not None


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe stops it."""
    starts_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_numeric(cell)
    return f"'{cell}" if starts_formula else cell
