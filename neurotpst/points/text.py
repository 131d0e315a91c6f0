"""Turning the bytes of a table into rows of cells, however it was saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from neurotpst.errors import InputError
from neurotpst.runtime.limits import MAX_TABLE_BYTES
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import warn

# In order of preference: a comma beside one of the first two is a decimal comma.
_DELIMITERS = ("\t", ";", ",", " ", "|")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_NUMERIC = re.compile(r"[-+−]?[.,]?[0-9][0-9.,]*(?:[eE][-+−]?[0-9]+)?")


class Row(NamedTuple):
    """The cells of one row, and its line in the file, counted from 1."""

    line: int
    cells: list[str]

    def count_numbers(self) -> int:
        """How many cells look like numbers, with either decimal mark."""
        return sum(is_numeric(cell) for cell in self.cells)


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return _NUMERIC.fullmatch(cell.strip()) is not None


def read_rows(path: Path, encoding: str | None = None) -> tuple[list[Row], str]:
    """The rows of a text table that are not empty, and its delimiter."""
    text = _decode(_content(path), path, encoding).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"The table {path} is not text. Save it as CSV, or give its --encoding.")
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


def _content(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"The table {path} is a folder or a device. Give a file.")
        size = path.stat().st_size
        if size > MAX_TABLE_BYTES:
            raise InputError(
                f"The table {path} has {size:,} bytes, and the limit is {MAX_TABLE_BYTES:,}. "
                "Thin the points."
            )
        check_memory(20 * size, f"The table {path}", "Thin the points, or drop some columns.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"The table {path} cannot be read: {error.strerror}.") from error
    if content.startswith(_PACKED):
        raise InputError(f"The table {path} is a workbook or an archive. Save or unpack it as CSV.")
    return content


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    declared = encoding or _marked_encoding(content)
    try:
        return content.decode(declared or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no --encoding {encoding}. An example is cp1250.") from error
    except UnicodeError as error:
        if declared:
            raise InputError(
                f"The table {path} is not valid {declared} ({error}). Save it again as UTF-8."
            ) from error
    warn(
        f"The table {path} is not UTF-8, and was read as Windows-1252. Its numbers do not depend "
        "on that. If its text comes out wrong, give its --encoding."
    )
    return content.decode("cp1252", errors="replace")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 with no mark: every other byte of a digit is zero.
    start = content[:4096]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4:
            return encoding
    return None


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
