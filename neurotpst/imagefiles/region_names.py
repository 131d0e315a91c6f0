"""The names of an atlas's regions, from a BIDS dseg.tsv or a FreeSurfer colour table."""

import csv
import re
from pathlib import Path

from neurotpst.errors import InputError
from neurotpst.runtime.text import read_text, split_rows

# Titles of the two columns, in order of preference. In some tables `label` is the name.
_OF_LABELS = ("index", "id", "no.", "roi", "value", "number", "label")
_OF_NAMES = ("name", "label name", "label_name", "labelname", "region", "structure", "label")
_LABEL = re.compile(r"[-+]?\d{1,16}([.,]0*)?")
_COLOUR = re.compile(r"(?<=\S)(\s+\d{1,3}){4}$")
# In the first column, #ff0000 is a colour.
_COMMENT = re.compile(r"#(?![0-9a-fA-F]{3,8}$)")
_FORMS = "Give a table with the columns index and name, as BIDS has, or a FreeSurfer colour table."


def read_names(path: Path) -> dict[int, str]:
    """Each label's name, on one line. Without a header, a line is a label and then its name."""
    text = read_text(path)
    names: dict[int, str] = {}
    for label, name in _under_a_header(text, path) or _without_a_header(text, path):
        if not _LABEL.fullmatch(label):
            raise InputError(f"{label[:40]!r} in {path} is not a region's number. Correct it.")
        number, name = int(re.split("[.,]", label)[0]), " ".join(name.split())
        if name not in ("", "n/a") and names.setdefault(number, name) != name:
            raise InputError(
                f"{path} calls label {number} both {names[number]} and {name}. Keep one line."
            )
    if not names:
        raise InputError(f"{path} names no region. {_FORMS}")
    return names


def _under_a_header(text: str, path: Path) -> list[tuple[str, str]]:
    for delimiter in "\t;,| ":
        rows = _rows(text, delimiter, path)
        for number, row in enumerate(rows):
            titles = [cell.casefold() for cell in row]
            label = next((titles.index(title) for title in _OF_LABELS if title in titles), None)
            found = (titles.index(title) for title in _OF_NAMES if title in titles)
            name = next((column for column in found if column != label), None)
            if label is not None and name is not None:
                body = [each for each in rows[number + 1 :] if each != row]
                if wide := [each for each in body if any(each[len(row) :])]:
                    raise InputError(
                        f"In {path}, the line of {wide[0][0][:40]!r} has more cells than the "
                        "header. Separate the cells by tabs."
                    )
                padded = [each + [""] * len(row) for each in body]
                return [(each[label], each[name]) for each in padded]
    return []


def _without_a_header(text: str, path: Path) -> list[tuple[str, str]]:
    """A name ends at a tab, at a comment, or at FreeSurfer's four numbers of colour."""
    pairs = []
    for line in text.splitlines():
        content = re.sub(r"(^|\s)#.*", "", line).strip()
        if found := re.fullmatch(r'"?([-+]?\d+)"?\s*([\s,;])\s*(.+)', content):
            rest = _COLOUR.sub("", found[3])
            cells = _rows(rest, found[2] if found[2] in ",;" else "\t", path)
            pairs.append((found[1], cells[0][0] if cells else ""))
        elif pairs and re.search(r"\w", content):
            raise InputError(f"{content[:40]!r} in {path} is no label with its name. {_FORMS}")
    if pairs and not any(re.search(r"[^\W\d]", name) for _, name in pairs):
        raise InputError(f"{path} has no name after its labels. {_FORMS}")
    return pairs


def _rows(text: str, delimiter: str, path: Path) -> list[list[str]]:
    """Those that are neither empty nor comments."""
    try:
        rows = [[cell.strip() for cell in row] for _, row in split_rows(text, delimiter)]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read: {error}. {_FORMS}") from error
    return [row for row in rows if not _COMMENT.match(row[0])]
