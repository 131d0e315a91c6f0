"""A point cloud's file: reading a table, PLY or VTK, and writing a table with a fit's columns."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.files.tables import Row, as_text, is_numeric
from neurotpst.mesh.files import read_with_meshio
from neurotpst.points.numbers import read_numbers
from neurotpst.points.table import Table, columns_named, read_table
from neurotpst.runtime.messages import note

XYZ = ("x", "y", "z")
_VALUE_NAMES = ("value", "values", "intensity")
_MESHIO_SUFFIXES = (".ply", ".vtk", ".vtu")
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


@dataclass(frozen=True)
class Reading:
    """What the user said about a table. A column is a name, or a number counted from 1."""

    coordinates: tuple[str, ...] = XYZ
    value: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True, eq=False)
class Cloud:
    """(n, 3) `points`, (n,) `values` that are NaN where missing, and all of the file's columns.

    A column that was read as numbers is an array, and any other is its text.
    """

    points: Floats
    values: Floats
    columns: list[tuple[str, Floats | list[str]]]


def load_cloud(path: Path, reading: Reading, *, with_values: bool = True) -> Cloud:
    """Read the points in `path`. Without `with_values`, no value column is needed or read."""
    if path.suffix.lower() in _MESHIO_SUFFIXES:
        table = _meshio_table(path)
        reading = Reading(value=reading.value, decimal=".")
    else:
        table = read_table(path, reading.coordinates, reading.encoding)
    used = _coordinate_columns(table, reading, with_values=with_values)
    if with_values:
        used.append(_value_column(table, reading.value, used))
    if len(set(used)) < len(used):
        raise InputError(f"One column of {path} was chosen twice. Check --columns and --value.")
    numbers = read_numbers(table, used, reading.decimal)
    for position, axis in np.argwhere(np.isnan(numbers[:, :3]))[:1]:
        cause = f"{XYZ[axis]} is missing, and only the value may be. Fill it in, or remove the row"
        raise table.fault(table.rows[position], cause)
    roles = dict(zip(used, (*XYZ, "value"), strict=False))
    names = table.names or [roles.get(i, f"column_{i + 1}") for i in range(table.width)]
    columns = [
        (name, numbers[:, used.index(i)] if i in used else [row.cells[i] for row in table.rows])
        for i, name in enumerate(names)
    ]
    values = numbers[:, 3] if with_values else np.full(len(numbers), np.nan)
    return Cloud(numbers[:, :3].copy(), values.copy(), columns)


def _coordinate_columns(table: Table, reading: Reading, *, with_values: bool) -> list[int]:
    if table.names is not None or reading.coordinates != XYZ:
        return [_column(table, name, "--columns") for name in reading.coordinates]
    if table.width != 4 and (with_values or table.width != 3):
        raise table.fault(
            table.rows[0],
            f"it has {table.width} cells and no header above it, where x, y, z and a value were "
            "expected. Add a header, or choose by number, as in --columns 1 2 3 --value 4",
        )
    return [0, 1, 2]


def _value_column(table: Table, wanted: str | None, coordinates: list[int]) -> int:
    if wanted is not None:
        return _column(table, wanted, "--value")
    for name in _VALUE_NAMES:
        if columns_named(table.names or [], name):
            return _column(table, name, "--value")
    others = [column for column in range(table.width) if column not in coordinates]
    if len(others) > 1:
        others = [column for column in others if _holds_numbers(table, column)]
    if len(others) != 1:
        raise InputError(
            f"The table {table.path} has no column called value, and {len(others)} others that "
            f"could be it. {_listing(table)} Choose one with --value."
        )
    if table.names:
        note(f"The values are the column {table.names[others[0]]!r} of {table.path}.")
    return others[0]


def _holds_numbers(table: Table, column: int) -> bool:
    """One number is enough: a typing error must not hand the role to another column."""
    return any(is_numeric(row.cells[column]) for row in table.rows)


def _column(table: Table, wanted: str, flag: str) -> int:
    found = columns_named(table.names or [], wanted)
    if not found and wanted in map(str, range(1, table.width + 1)):
        return int(wanted) - 1
    if len(found) != 1:
        raise InputError(
            f"The table {table.path} has {len(found) or 'no'} columns called {wanted!r}. "
            f"{_listing(table)} Choose by name or by number with {flag}."
        )
    return found[0]


def _listing(table: Table) -> str:
    if table.names is None:
        return f"It has {table.width} columns and no header."
    return f"Its columns are {', '.join(repr(name[:40]) for name in table.names[:30])}."


def _meshio_table(path: Path) -> Table:
    """The points and their data as a table, so that one set of rules chooses and checks columns."""
    stored = read_with_meshio(path, "cloud")
    if np.ndim(stored.points) != 2 or stored.points.shape[1] != 3 or not len(stored.points):
        raise InputError(f"The cloud {path} has no points with x, y and z.")
    names = list(XYZ)
    columns = stored.points.T.tolist()
    for name, data in stored.point_data.items():
        parts = np.reshape(data, (len(stored.points), -1)).T.tolist()
        names += [name] if len(parts) == 1 else [f"{name}_{i + 1}" for i in range(len(parts))]
        columns += parts
    cells = zip(*columns, strict=True)
    rows = [Row(number, list(map(str, row))) for number, row in enumerate(cells, start=1)]
    return Table(path, names, rows, ",")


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
