"""Reading a table's numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.files.tables import Row, is_numeric
from neurotpst.points.table import Table

_MISSING = frozenset({"", "na", "n/a", "#n/a", "#nv", "nan", "-nan", "null", "none", "."})
_OTHER = {".": ",", ",": "."}
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '’\xa0\u202f][0-9]{3})+(?:\.[0-9]*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")


def read_numbers(table: Table, columns: Sequence[int], decimal: str | None = None) -> Floats:
    """The (rows, len(columns)) numbers in `columns`, NaN where one is missing."""
    decimal = decimal or _decimal_mark(table, columns)
    numbers = np.empty((len(table.rows), len(columns)))
    for position, row in enumerate(table.rows):
        for place, column in enumerate(columns):
            number = _number(row.cells[column], decimal)
            if number is None:
                raise table.fault(
                    row,
                    f"{row.cells[column][:40]!r} in column {column + 1} is not a finite number "
                    f"with the decimal mark {decimal!r}. Correct it, or leave it empty",
                )
            numbers[position, place] = number
    return numbers


def _number(cell: str, decimal: str) -> float | None:
    text = cell.strip().replace("−", "-")
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if not _PLAIN.fullmatch(text):
        if cell.strip().lower() in _MISSING:
            return math.nan
        if not _GROUPED.fullmatch(text):
            return None
        text = re.sub(r"[^-+.0-9]", "", text)
    return float(text) if math.isfinite(float(text)) else None


def _decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The one mark that the numbers use. What could as well group thousands proves nothing."""
    sure: dict[str, tuple[Row, str]] = {}
    unsure: dict[str, tuple[Row, str]] = {}
    for row in table.rows:
        for cell in (row.cells[column].strip() for column in columns):
            mark = cell[max(cell.rfind("."), cell.rfind(","))] if cell else ""
            if mark in _OTHER and mark not in sure and cell.count(mark) == 1 and is_numeric(cell):
                (unsure if _THOUSANDS.fullmatch(cell) else sure).setdefault(mark, (row, cell))
    seen = unsure | sure
    if len(seen) == 2:
        usual = min(sure or seen, key=lambda mark: seen[mark][0].line)
        first, example = seen[usual]
        row, cell = seen[_OTHER[usual]]
        raise table.fault(
            row,
            f"{cell!r} does not use the decimal mark of {example!r} in row {first.line}. Correct "
            "it or, if one of the marks groups thousands, give the other as --decimal",
        )
    unusual = "." if table.delimiter == ";" else ","
    if unusual in unsure and not sure:
        row, cell = unsure[unusual]
        raise table.fault(
            row, f"the mark in {cell!r} may be decimal or may group thousands. Give --decimal"
        )
    return next(iter(seen), ".")
