"""From the text of a table, however it was saved, to its header, its body and its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from neurotpst.errors import InputError
from neurotpst.files.tables import Row, is_numeric, open_table
from neurotpst.runtime.messages import warn

_MOST_TITLE_ROWS = 200
_UNIT = re.compile(r" ?[(\[][^()\[\]]{0,20}[)\]]$|[_ ][mcuµ]?m$")


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` of equal length, under `names` if the file has a header."""

    path: Path
    names: list[str] | None
    rows: list[Row]
    delimiter: str

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0].cells)

    def fault(self, row: Row, cause: str) -> InputError:
        """The error for something wrong in one row."""
        return _fault(self.path, row, cause)


def read_table(path: Path, coordinates: Sequence[str], encoding: str | None = None) -> Table:
    """Read a table whose header, if it has one, should name the `coordinates`."""
    table = open_table(path, lambda row: row.count_numbers() >= 3, encoding, "give its --encoding")
    rows = table.rows()
    delimiter = table.delimiter
    header, body = _header_and_body(rows, coordinates, delimiter)
    body = [row for row in body if not _is_comment(row)]
    if not body:
        raise InputError(
            f"The table {path} has no rows of numbers. Each row needs x, y and z, between commas, "
            "semicolons, tabs or spaces."
        )
    first = header or body[0]
    width = _width(header, body)
    for row in body:
        if len(row.cells) < width or "".join(row.cells[width:]).strip():
            raise _fault(
                path,
                row,
                f"it has {_filled_width(row)} cells where row {first.line} has {width}, so they "
                "cannot be matched to columns. Write NA for a missing value, and quote a cell that "
                "holds the delimiter",
            )
        del row.cells[width:]
    if _is_summary(body[-1]) and not _is_summary(body[0]):
        raise _fault(path, body[-1], "it looks like a summary of the rows above. Remove it")
    names = header and [cell.strip() for cell in [*header.cells, *[""] * width][:width]]
    return Table(path, names, body, delimiter)


def columns_named(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called `wanted`: exactly, or else in any letter case, or else with a unit."""
    for spelling in (str.strip, _folded, lambda name: _UNIT.sub("", _folded(name))):
        if found := [i for i, name in enumerate(names) if spelling(name) == spelling(wanted)]:
            return found
    return []


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _header_and_body(
    rows: list[Row], coordinates: Sequence[str], delimiter: str
) -> tuple[Row | None, list[Row]]:
    """Whatever stands above both is a title."""
    by_name = not any(map(is_numeric, coordinates))
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS] if by_name else []):
        cells = _without_comment_mark(row.cells, delimiter)
        if all(columns_named(cells, name) for name in coordinates):
            if any(map(_is_data, rows[:position])):
                warn(f"The numbers above the header in row {row.line} were taken for a title.")
            return Row(row.line, cells), rows[position + 1 :]
    header = None
    for position, row in enumerate(rows):
        if _is_data(row):
            return header, rows[position:]
        if sum(bool(cell.strip()) for cell in row.cells) >= 3 and not _is_comment(row):
            header = row
    return None, []


def _is_data(row: Row) -> bool:
    """Two numbers are enough, so that a first row with a fault is reported and not passed over."""
    words = sum(bool(cell.strip()) for cell in row.cells) - row.count_numbers()
    return not _is_comment(row) and row.count_numbers() >= (3 if words > 2 else 2)


def _is_summary(row: Row) -> bool:
    return _folded(row.cells[0]).rstrip(":") in ("total", "grand total", "sum", "mean", "average")


def _is_comment(row: Row) -> bool:
    """An identifier such as #12 starts no comment, nor does a spreadsheet's #N/A."""
    first = row.cells[0].strip()
    return first[:2] in ("#", "# ", "##") or (first[:1] == "#" and row.count_numbers() < 2)


def _without_comment_mark(cells: list[str], delimiter: str) -> list[str]:
    """NumPy starts a header with "# ", and CloudCompare with "//"."""
    first = cells[0].lstrip("#/ ")
    if first:
        return [first, *cells[1:]]
    return cells[1:] if delimiter == " " else cells


def _width(header: Row | None, body: list[Row]) -> int:
    """Empty cells at the end of every row are no column."""
    declared = header or body[0]
    filled = max(_filled_width(row) for row in [declared, *body])
    return min(len(declared.cells), filled)


def _filled_width(row: Row) -> int:
    width = len(row.cells)
    while width and not row.cells[width - 1].strip():
        width -= 1
    return width


def _fault(path: Path, row: Row, cause: str) -> InputError:
    return InputError(f"The table {path}, row {row.line}: {cause}.")
