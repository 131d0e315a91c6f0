"""The names of an atlas's regions, as BIDS, FreeSurfer, ITK-SNAP and AAL list them."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from neurotpst.errors import InputError
from neurotpst.files.tables import Row, TextTable, is_numeric, open_table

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
    table = open_table(path, lambda row: _columns(row) is not None)
    names: dict[int, str] = {}
    for label, name in _under_a_header(table, labels) or _without_a_header(table.text, path):
        if not _LABEL.fullmatch(label):
            raise InputError(f"{label[:40]!r} in {path} is not a region's number. Correct it.")
        number = _number(label)
        name = " ".join(name.split())
        if name not in ("", "n/a") and names.setdefault(number, name) != name:
            raise InputError(
                f"{path} calls label {number} both {names[number]} and {name}. Keep one line."
            )
    if not names:
        raise InputError(f"{path} names no region. {_FORMS}")
    return names


def _columns(row: Row) -> tuple[list[int], int] | None:
    """If it is a header: the columns that may hold labels, best first, and that of the names."""
    labels, names = (
        [row.titles.index(title) for title in titles if title in row.titles]
        for titles in (_OF_LABELS, _OF_NAMES)
    )
    names = [column for column in names if column not in labels[:1]]
    if not (labels and names and uncommented([row])):
        return None
    return [column for column in labels if column != names[0]], names[0]


def _under_a_header(table: TextTable, labels: Collection[int]) -> list[tuple[str, str]]:
    rows = uncommented(table.rows()) if table.has_expected_rows else []
    for number, header in enumerate(rows):
        if columns := _columns(header):
            width = len(header.cells)
            body = [row.stripped for row in rows[number + 1 :] if row.titles != header.titles]
            if wide := [cells for cells in body if any(cells[width:])]:
                raise InputError(
                    f"In {table.path}, the line of {wide[0][0][:40]!r} has more cells than the "
                    "header. Separate the cells by tabs."
                )
            padded = [cells + [""] * width for cells in body]
            candidates = [[cells[column] for cells in padded] for column in columns[0]]
            names = [cells[columns[1]] for cells in padded]
            return list(zip(_labels_among(candidates, labels), names, strict=True))
    return []


def _labels_among(columns: list[list[str]], labels: Collection[int]) -> list[str]:
    """Return the first of the `columns`, unless it numbers the rows and another holds labels."""

    def numbers(cells: list[str]) -> list[int]:
        return [_number(cell) for cell in cells if _LABEL.fullmatch(cell)]

    def fit(cells: list[str]) -> int:
        return len(set(numbers(cells)) & set(labels))

    first = numbers(columns[0])
    count = len(columns[0])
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
            name = quoted[1]
        else:
            rows = TextTable(path, rest, found[2] if found[2] in ",;" else "\t").rows()
            name = rows[0].stripped[0] if uncommented(rows) else ""
        pairs.append((found[1], name))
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
        len(found[0].split()) if (found := _NUMBERS_AFTER.search(entry)) else 0 for entry in entries
    ]
    usual = min(
        Counter(counts).most_common(), key=lambda counted: (-counted[1], counted[0]), default=(0, 0)
    )[0]
    for length in _TAIL_LENGTHS:
        # One number may be part of a name, unless every line has it.
        if length <= (usual if length > 1 else min(counts, default=0)):
            # A line of PetSurfer's may lack the tissue type.
            dropped = [min(length, count) if count >= min(length, 4) else 0 for count in counts]
            names = [
                entry.rsplit(None, n)[0] if n else entry
                for entry, n in zip(entries, dropped, strict=True)
            ]
            if len(set(names)) > 0.8 * len(names):
                return names
    return entries


def uncommented(rows: list[Row]) -> list[Row]:
    """The `rows` that are no comments."""
    return [row for row in rows if not _COMMENT.match(row.stripped[0])]
