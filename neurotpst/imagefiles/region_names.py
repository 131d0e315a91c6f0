"""The names of an atlas's regions, as BIDS, FreeSurfer, ITK-SNAP and AAL list them."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from neurotpst.errors import InputError
from neurotpst.runtime.text import is_numeric, read_text, split_rows

# The endings of the tables that are looked for beside an atlas.
NAME_TABLES = (".tsv", ".ctab")
# Titles of the two columns, in order of preference. In some tables `label` is the name.
_OF_LABELS = ("index", "id", "no.", "roi", "value", "number", "label")
_OF_NAMES = ("name", "label name", "label_name", "labelname", "region", "structure", "label")
_LABEL = re.compile(r"[-+]?\d{1,16}([.,]0*)?")
_ITK_SNAP = re.compile(r'(?:[\d.]+\s+){6}"(.*)"')
_NUMBERS_AFTER = re.compile(r"(?<=\S)(?:\s+-?\d+)+$")
# What may follow a name: PetSurfer's colour and tissue type, a colour with or without its opacity,
# or AAL's code.
_TAIL_LENGTHS = (5, 4, 3, 1)
# In the first column, #ff0000 is a colour.
_COMMENT = re.compile(r"#(?![0-9a-fA-F]{3,8}$)")
_FORMS = "Give a table with the columns index and name, as BIDS has, or a FreeSurfer colour table."


def read_names(path: Path, labels: Collection[int] = ()) -> dict[int, str]:
    """Return each label's name, on one line. The atlas's `labels` tell which column holds them.

    Without a header, a line is a label and then its name.
    """
    text = read_text(path)
    names: dict[int, str] = {}
    for label, name in _under_a_header(text, path, labels) or _without_a_header(text, path):
        if not _LABEL.fullmatch(label):
            raise InputError(f"{label[:40]!r} in {path} is not a region's number. Correct it.")
        number, name = _number(label), " ".join(name.split())
        if name not in ("", "n/a") and names.setdefault(number, name) != name:
            raise InputError(
                f"{path} calls label {number} both {names[number]} and {name}. Keep one line."
            )
    if not names:
        raise InputError(f"{path} names no region. {_FORMS}")
    return names


def _under_a_header(text: str, path: Path, labels: Collection[int]) -> list[tuple[str, str]]:
    for delimiter in "\t;,| ":
        rows = table_rows(text, delimiter, path)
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
                others = [titles.index(title) for title in _OF_LABELS if title in titles]
                columns = [[each[column] for each in padded] for column in others if column != name]
                return list(
                    zip(
                        _labels_among(columns, labels), (each[name] for each in padded), strict=True
                    )
                )
    return []


def _labels_among(columns: list[list[str]], labels: Collection[int]) -> list[str]:
    """Return the first of the `columns`, unless it numbers the rows and another holds labels."""

    def numbers(cells: list[str]) -> list[int]:
        return [_number(cell) for cell in cells if _LABEL.fullmatch(cell)]

    def fit(cells: list[str]) -> int:
        return len(set(numbers(cells)) & set(labels))

    first, count = numbers(columns[0]), len(columns[0])
    if first not in (list(range(count)), list(range(1, count + 1))):
        return columns[0]
    # A column of labels with a faulty cell is still chosen, and that cell is then refused.
    rivals = (c for c in columns[1:] if 2 * len(set(filter(is_numeric, c))) > count)
    return next((cells for cells in rivals if fit(cells) >= fit(columns[0])), columns[0])


def _number(label: str) -> int:
    return int(re.split("[.,]", label)[0])


def _without_a_header(text: str, path: Path) -> list[tuple[str, str]]:
    """A name ends at a tab, at a comment, or at the numbers that its tool writes after it."""
    lines: list[re.Match[str]] = []
    for line in text.splitlines():
        # A comment begins at a # that follows a space, and is not between quotes.
        content = re.sub(r'("[^"]*")|(?:^|\s)#.*', r"\1", line).strip()
        if found := re.fullmatch(r'"?([-+]?\d+)"?\s*([\s,;])\s*(.+)', content):
            lines.append(found)
        elif lines and re.search(r"\w", content):
            raise InputError(f"{content[:40]!r} in {path} is no label with its name. {_FORMS}")
    pairs = []
    for found, rest in zip(lines, _without_tails([found[3] for found in lines]), strict=True):
        if quoted := _ITK_SNAP.fullmatch(found[3]):
            cells = [[quoted[1]]]
        else:
            cells = table_rows(rest, found[2] if found[2] in ",;" else "\t", path)
        pairs.append((found[1], cells[0][0] if cells else ""))
    if pairs and not any(re.search(r"[^\W\d]", name) for _, name in pairs):
        raise InputError(f"{path} has no name after its labels. {_FORMS}")
    return pairs


def _without_tails(entries: list[str]) -> list[str]:
    """Drop the numbers that most `entries` end in, but not those that tell the names apart.

    >>> _without_tails(["Precentral_L 2001", "Precentral_R 2002"])
    ['Precentral_L', 'Precentral_R']
    >>> _without_tails(["Area 17 255 0 0 0", "Area 18 0 255 0 0"])
    ['Area 17', 'Area 18']
    """
    counts = [
        len(found[0].split()) if (found := _NUMBERS_AFTER.search(each)) else 0 for each in entries
    ]
    usual = min(
        Counter(counts).most_common(), key=lambda each: (-each[1], each[0]), default=(0, 0)
    )[0]
    for length in _TAIL_LENGTHS:
        # One number may be part of a name, unless every line has it.
        if length <= (usual if length > 1 else min(counts, default=0)):
            # A line of PetSurfer's may lack the tissue type.
            dropped = [min(length, count) if count >= min(length, 4) else 0 for count in counts]
            names = [
                each.rsplit(None, n)[0] if n else each
                for each, n in zip(entries, dropped, strict=True)
            ]
            if len(set(names)) > 0.8 * len(names):
                return names
    return entries


def table_rows(text: str, delimiter: str, path: Path) -> list[list[str]]:
    """Return the rows that are neither empty nor comments."""
    try:
        rows = [[cell.strip() for cell in row] for _, row in split_rows(text, delimiter)]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read: {error}. {_FORMS}") from error
    return [row for row in rows if not _COMMENT.match(row[0])]
