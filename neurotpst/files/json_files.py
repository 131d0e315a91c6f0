"""Reading and writing JSON."""

import json
import math
from pathlib import Path
from typing import Any

from neurotpst.errors import InputError
from neurotpst.files.atomic import staged
from neurotpst.files.text import read_text


def read_object(path: Path, role: str) -> dict[str, Any]:
    """The JSON object at `path`. NaN and infinity, which JSON lacks, are None."""
    text = read_text(path, role).content
    try:
        content = json.loads(
            text,
            parse_constant=lambda _: None,
            parse_float=_finite,
            object_pairs_hook=_without_contradiction,
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"The {role} {path} is not valid JSON: {error}. Correct it.") from error
    if not isinstance(content, dict):
        raise InputError(f"The {role} {path} must hold one JSON object, in braces.")
    return content


def as_bytes(content: dict[str, Any]) -> bytes:
    """The text of a JSON file."""
    return json.dumps(content, indent=2, allow_nan=False).encode() + b"\n"


def replace_file(path: Path, content: bytes) -> None:
    """Write in one step, since another run may be reading. The same content is left untouched."""
    if path.is_file() and path.read_bytes() == content:
        return
    with staged([path]) as temporary:
        temporary[path].write_bytes(content)


def _finite(text: str) -> float | None:
    return float(text) if math.isfinite(float(text)) else None


def _without_contradiction(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    for key, value in pairs:
        if content[key] != value:
            raise ValueError(f"it gives {key} twice, with different values")
    return content
