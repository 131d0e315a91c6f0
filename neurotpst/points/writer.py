"""Writing a cloud's table with the columns that a fit adds."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.points.cloud import Cloud
from neurotpst.runtime.text import as_text

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def delimiter_for(path: Path) -> str:
    """The delimiter that the name of an output asks for."""
    if path.suffix.lower() not in _DELIMITERS:
        raise InputError(f"The output {path} must end in one of {', '.join(_DELIMITERS)}.")
    return _DELIMITERS[path.suffix.lower()]


def write_cloud(path: Path, cloud: Cloud, added: Mapping[str, Floats]) -> None:
    """Write the cloud's own columns, then the (n,) `added` ones. NaN is an empty cell."""
    taken = {name.casefold() for name, _ in cloud.columns} | set(added)
    columns = [
        [as_text(_unlike(name, taken) if name.casefold() in added else name), *_cells(column)]
        for name, column in cloud.columns
    ]
    columns += [[name, *_cells(column)] for name, column in added.items()]
    # Excel reads UTF-8 only after a byte-order mark, which other readers are better without.
    is_ascii = all("".join(column).isascii() for column in columns)
    with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter_for(path), lineterminator="\n")
        writer.writerows(zip(*columns, strict=True))


def _unlike(name: str, taken: set[str]) -> str:
    while name.casefold() in taken:
        name = f"input_{name}"
    return name


def _cells(column: Floats | list[str]) -> list[str]:
    if isinstance(column, list):
        return [as_text(cell) for cell in column]
    return ["" if math.isnan(number) else repr(number) for number in column.tolist()]
