"""An ASL series' aslcontext.tsv, which says what each volume is."""

from pathlib import Path

from neurotpst.errors import InputError
from neurotpst.runtime.text import read_text, split_rows

_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "norf", "n/a")


def read_volume_types(path: Path) -> list[str]:
    """The column `volume_type` of the table at `path`, in lower case."""
    text = read_text(path)
    for delimiter in "\t,;":
        rows = [[cell.strip().lower() for cell in row] for _, row in split_rows(text, delimiter)]
        if rows and "volume_type" in rows[0]:
            column = rows[0].index("volume_type")
            types = [row[column] if column < len(row) else "" for row in rows[1:]]
            if unknown := [each for each in types if each not in _TYPES]:
                raise InputError(f"{unknown[0][:40]!r} in {path} is no volume_type of BIDS.")
            return types
    raise InputError(f"{path} does not start with a header that has the column volume_type.")
