"""The text of a file, however it was encoded."""

from pathlib import Path
from typing import NamedTuple

from neurotpst.errors import InputError
from neurotpst.runtime.limits import MAX_TABLE_BYTES
from neurotpst.runtime.machine import check_memory

_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# The lowest rank wins. A few names in a table cannot tell code pages apart, so one is offered.
_RANKS = dict.fromkeys(("ascii", "utf_8", "utf_16", "utf_32"), 0)
_RANKS |= {"cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}


class Text(NamedTuple):
    """A file's `content`, and whether its code page `is_guessed`, as Windows-1252."""

    content: str
    is_guessed: bool


def read_text(path: Path, role: str, encoding: str | None = None) -> Text:
    """Read the file at `path`, which messages call by its `role`, such as "table"."""
    title = f"The {role} {path}"
    raw = _bytes(path, title)
    chosen = encoding or _encoding_of(raw, title)
    try:
        content = raw.decode(chosen)
    except LookupError as error:
        raise InputError(f"There is no --encoding {chosen}. An example is cp1250.") from error
    except UnicodeError as error:
        raise InputError(f"{title} is not valid {chosen} ({error}). Save it as UTF-8.") from error
    return Text(content.replace("\ufeff", "").rstrip("\x1a"), not encoding and chosen == "cp1252")


def _encoding_of(raw: bytes, title: str) -> str:
    from charset_normalizer import from_bytes

    # Its own ranking is for prose, and takes some tables in UTF-8 for Chinese in UTF-16.
    matches = from_bytes(raw, threshold=100, cp_isolation=list(_RANKS), preemptive_behaviour=False)
    if not (texts := [match.encoding for match in matches if "\0" not in str(match)]):
        raise InputError(f"{title} is not text in a usual encoding. Save it as UTF-8.")
    return min(texts, key=_RANKS.__getitem__)


def _bytes(path: Path, title: str) -> bytes:
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{title} is a folder or a device. Give a file.")
        if size > MAX_TABLE_BYTES:
            raise InputError(
                f"{title} has {size:,} bytes, and the limit is {MAX_TABLE_BYTES:,}. Drop some rows."
            )
        check_memory(20 * size, title, "Drop some rows or columns.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{title} cannot be read: {error.strerror}.") from error
    if raw.startswith(_PACKED):
        raise InputError(f"{title} is a workbook or an archive. Save or unpack it as text.")
    return raw
