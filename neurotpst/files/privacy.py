"""What stays out of outputs, since they get shared: the user's folders, and who was scanned."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from neurotpst.files.atomic import StrPath

# What dcm2niix and other converters copy from DICOM about people, places, dates and examinations.
# Comments are free text.
_IDENTIFYING = re.compile(
    r"Patient(?!Position$|Orientation$).*|.*(Physicians?|Operators?)Name|Institution.*|StationName"
    r"|DeviceSerialNumber|AccessionNumber|Study(ID|Description)|.*(UID|Date|DateTime|Comments)"
)
_ABSOLUTE = re.compile(r"file:|~?/[^/\s]|[A-Za-z]:[/\\]|\\\\")


def shareable(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A sidecar's `fields`, without those that identify someone or hold an absolute path.

    >>> shareable({"PatientName": "X", "PatientPosition": "HFS", "Atlas": ["/data/a.nii"]})
    {'PatientPosition': 'HFS'}
    """
    return {
        key: shareable(value) if isinstance(value, dict) else value
        for key, value in fields.items()
        if not (_IDENTIFYING.fullmatch(key) or _holds_a_path(value))
    }


def _holds_a_path(value: Any) -> bool:
    if isinstance(value, list):
        return any(
            _holds_a_path(item) or (isinstance(item, dict) and shareable(item) != item)
            for item in value
        )
    return isinstance(value, str) and bool(_ABSOLUTE.match(value))


def without_folders(text: str, paths: Iterable[StrPath] = ()) -> str:
    """The `text`, in which each file is called by its name alone.

    A folder that is relative or has a space in it is known only if one of the `paths` is in it.

    >>> without_folders("my scans/a.nii and /data/b.nii are in Bq/mL", ["my scans/a.nii"])
    'a.nii and b.nii are in Bq/mL'
    """
    folders = set()
    for path in (os.fspath(path) for path in paths):
        located = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111  (raises on ~nobody)
        spellings = Path(path), located, Path(os.path.realpath(located))
        folders |= {
            str(folder) for spelling in spellings for folder in spelling.parents if folder.name
        }
        folders.add(os.path.dirname(path))  # noqa: PTH120  (as it was typed)
    known = map(re.escape, sorted(filter(None, folders), key=len, reverse=True))
    folder = r"[^\s/\\]+"
    return re.sub(
        rf"(?<![^\s'\"(])({'|'.join([*known, '/' + folder])})[/\\]+({folder}[/\\])*", "", text
    )
