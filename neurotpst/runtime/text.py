"""The text of a table: decoding it however it was saved, and keeping a cell from being run."""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

from neurotpst.errors import InputError
from neurotpst.runtime.limits import MAX_TABLE_BYTES
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import warn

_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_NUMERIC = re.compile(r"[-+−]?[.,]?[0-9][0-9.,]*(?:[eE][-+−]?[0-9]+)?")


def is_numeric(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return _NUMERIC.fullmatch(cell.strip()) is not None


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe stops it."""
    starts_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_numeric(cell)
    return f"'{cell}" if starts_formula else cell


def read_text(path: Path, encoding: str | None = None, way_out: str = "save it as UTF-8") -> str:
    """That of the table at `path`. `way_out` says what to do if its encoding is mistaken."""
    content = _content(path)
    # JSON's rule knows the byte-order marks, and the zeros of UTF-16 and UTF-32 without one.
    declared = encoding or json.detect_encoding(content)
    try:
        text = content.decode(declared)
    except LookupError as error:
        raise InputError(f"There is no --encoding {encoding}. An example is cp1250.") from error
    except UnicodeError as error:
        if encoding or declared != "utf-8":
            raise InputError(
                f"The table {path} is not valid {declared} ({error}). Save it again as UTF-8."
            ) from error
        warn(
            f"The table {path} is not UTF-8, and was read as Windows-1252. Its numbers do not "
            f"depend on that. If its text comes out wrong, {way_out}."
        )
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"The table {path} is not text. Export it as text, or {way_out}.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def split_rows(text: str, delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """The line, counted from 1, and the cells of each row that is not empty."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    return ((reader.line_num, cells) for cells in reader if "".join(cells).strip())


def _content(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"The table {path} is a folder or a device. Give a file.")
        size = path.stat().st_size
        if size > MAX_TABLE_BYTES:
            raise InputError(
                f"The table {path} has {size:,} bytes, and the limit is {MAX_TABLE_BYTES:,}. "
                "Drop some rows."
            )
        check_memory(20 * size, f"The table {path}", "Drop some rows or columns.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"The table {path} cannot be read: {error.strerror}.") from error
    if content.startswith(_PACKED):
        raise InputError(f"The table {path} is a workbook or an archive. Save or unpack it as CSV.")
    return content
