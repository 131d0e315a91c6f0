"""The table of composites: each is named, and is the union of some of an atlas's regions."""

import re
from pathlib import Path
from unicodedata import normalize

from neurotpst.errors import InputError
from neurotpst.imagefiles.region_names import table_rows
from neurotpst.runtime.text import read_text

_FORM = "Give a table with the columns name and region, and a line for each region of each name."


def read_composites(path: Path) -> dict[str, list[str]]:
    """Return each composite's regions, as labels or names, in the table's order."""
    text = read_text(path)
    for delimiter in "\t;,| ":
        rows = table_rows(text, delimiter, path)
        for number, header in enumerate(rows):
            titles = [cell.casefold() for cell in header]
            if "name" in titles and "region" in titles:
                body = [row for row in rows[number + 1 :] if row != header]
                return _gathered(body, titles, path)
    raise InputError(f"{path} has no header with the columns name and region. {_FORM}")


def _gathered(rows: list[list[str]], titles: list[str], path: Path) -> dict[str, list[str]]:
    composites: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    for row in rows:
        cells = dict(zip(titles, (" ".join(cell.split()) for cell in row), strict=False))
        name, region = cells.get("name"), cells.get("region")
        if not (name and region) or any(row[len(titles) :]):
            line = " ".join(row)[:60]
            raise InputError(f"The line {line!r} in {path} is not one name and one region. {_FORM}")
        name = spellings.setdefault(normalize("NFKC", name).casefold(), name)
        # A spreadsheet may save the label 8 as 8.0.
        composites.setdefault(name, []).append(re.sub(r"^([-+]?\d+)[.,]0*$", r"\1", region))
    if not composites:
        raise InputError(f"{path} names no composite. {_FORM}")
    return composites
