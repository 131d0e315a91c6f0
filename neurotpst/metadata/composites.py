"""The table of composites: each is named, and is the union of some of an atlas's regions."""

import re
from pathlib import Path
from unicodedata import normalize

from neurotpst.errors import InputError
from neurotpst.files.tables import Row, open_table
from neurotpst.metadata.region_names import uncommented

_FORM = "Give a table with the columns name and region, and a line for each region of each name."


def read_composites(path: Path) -> dict[str, list[str]]:
    """Return each composite's regions, as labels or names, in the table's order."""
    rows = uncommented(open_table(path, _is_header).rows())
    for number, header in enumerate(rows):
        if _is_header(header):
            body = [row.stripped for row in rows[number + 1 :] if row.titles != header.titles]
            return _gathered(body, header.titles, path)
    raise InputError(f"{path} has no header with the columns name and region. {_FORM}")


def _is_header(row: Row) -> bool:
    return {"name", "region"} <= set(row.titles)


def _gathered(rows: list[list[str]], titles: list[str], path: Path) -> dict[str, list[str]]:
    composites: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    for row in rows:
        cells = dict(zip(titles, (" ".join(cell.split()) for cell in row), strict=False))
        name = cells.get("name")
        region = cells.get("region")
        if not (name and region) or any(row[len(titles) :]):
            line = " ".join(row)[:60]
            raise InputError(f"The line {line!r} in {path} is not one name and one region. {_FORM}")
        name = spellings.setdefault(normalize("NFKC", name).casefold(), name)
        # A spreadsheet may save the label 8 as 8.0.
        composites.setdefault(name, []).append(re.sub(r"^([-+]?\d+)[.,]0*$", r"\1", region))
    if not composites:
        raise InputError(f"{path} names no composite. {_FORM}")
    return composites
