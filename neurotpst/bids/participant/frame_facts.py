"""What a dataset says of each frame: aslcontext, b-values, b-vectors, and lists in the sidecar.

They go beside the output only where they match its frames. Preprocessing may have dropped, merged
or averaged frames, and a row against the wrong frame would spoil an analysis without a word.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from neurotpst.bids.datasets import Dataset, File
from neurotpst.bids.finding.images import Image
from neurotpst.bids.names import Name
from neurotpst.bids.participant.calibration import m0_scan
from neurotpst.errors import InputError
from neurotpst.files.text import read_text
from neurotpst.metadata.asl_context import read_asl_context
from neurotpst.metadata.sidecar import PET_LISTS
from neurotpst.report.metrics import cell

_NUMBERS_PER_FRAME = {"bval": 1, "bvec": 3}
# ASLPrep keeps the M0 volumes, and those of the first of these groups that the series has.
_KEPT_BY_ASLPREP = ({"control", "label"}, {"deltam"}, {"cbf"})
_ASL_LISTS = (
    "EchoTime",
    "FlipAngle",
    "LabelingDuration",
    "PostLabelingDelay",
    "RepetitionTimePreparation",
    "VascularCrushingVENC",
)


@dataclass
class FrameFacts:
    """The sidecar's `fields`, the text of the `tables` by kind, and `warnings` of what is lost."""

    fields: dict[str, Any]
    tables: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    m0_scan: File | None = None
    volume_types: list[str] | None = None


def frame_facts(image: Image, n_frames: int) -> FrameFacts:
    """Everything that goes with `image` into the output, apart from its voxels."""
    facts = FrameFacts(image.sidecar())
    suffix = image.file.name.suffix
    if suffix == "pet":
        _drop_raw_timing(facts, image, n_frames)
    if suffix == "asl" and facts.fields.get("M0Type") == "Separate":
        facts.m0_scan = m0_scan(image.file)
        if facts.m0_scan is None:
            facts.fields = facts.fields | {"M0Type": "Absent"}
            facts.warnings.append("Its sidecar names a separate M0 scan, and none lies beside it.")
    for kind in {"asl": ["aslcontext"], "dwi": list(_NUMBERS_PER_FRAME)}.get(suffix, []):
        try:
            if kind == "aslcontext":
                _add_asl_context(facts, image, n_frames)
            else:
                facts.tables[kind] = _gradients(kind, image, n_frames)
        except InputError as error:
            facts.warnings.append(f"{error} The output has no {kind} file.")
    return facts


def _drop_raw_timing(facts: FrameFacts, image: Image, n_frames: int) -> None:
    of_image = image.file.dataset.sidecar(image.file.name)
    borrowed = [k for k in PET_LISTS if k not in of_image and isinstance(facts.fields.get(k), list)]
    if stale := [key for key in borrowed if len(facts.fields[key]) != n_frames]:
        facts.fields = {key: value for key, value in facts.fields.items() if key not in stale}
        facts.warnings.append(
            f"The raw sidecar's lists do not match this image's {n_frames} frame(s), and were left "
            f"out: {', '.join(stale)}. Give them in the preprocessed image's sidecar."
        )


def _gradients(kind: str, image: Image, n_frames: int) -> str:
    """Never the raw dataset's for a derivative, since preprocessing turns the vectors."""
    path = _nearest(image.file.dataset, image.file.name, "dwi", f".{kind}")
    if path is None:
        raise InputError(f"No .{kind} file in its dataset applies to this image.")
    lines = read_text(path, "gradient table").content.splitlines()
    rows = [line.split() for line in lines if line.strip()]
    try:
        count = len([float(word) for row in rows for word in row])
    except ValueError:
        raise InputError(f"{path} holds something other than numbers and spaces.") from None
    if count != (needed := _NUMBERS_PER_FRAME[kind] * n_frames):
        raise InputError(f"{path} holds {count} numbers, and {n_frames} frame(s) need {needed}.")
    return "".join(" ".join(row) + "\n" for row in rows)


def _add_asl_context(facts: FrameFacts, image: Image, n_frames: int) -> None:
    datasets = filter(None, (image.file.dataset, image.raw))
    paths = (_nearest(dataset, image.file.name, "aslcontext", ".tsv") for dataset in datasets)
    if (path := next(filter(None, paths), None)) is None:
        return
    header, rows, types = read_asl_context(path)
    kept = list(range(len(rows)))
    if len(rows) != n_frames and image.file.dataset.is_derivative:
        wanted = next((group for group in _KEPT_BY_ASLPREP if group <= set(types)), set())
        kept = [number for number in kept if types[number] in {*wanted, "m0scan"}]
    if len(kept) != n_frames:
        raise InputError(f"{path} has {len(rows)} rows, and the image has {n_frames} frame(s).")
    for key in _ASL_LISTS:
        if isinstance(values := facts.fields.get(key), list) and len(values) == len(rows):
            facts.fields[key] = [values[number] for number in kept]
    facts.volume_types = [types[number] for number in kept]
    lines = [header, *(rows[number] for number in kept)]
    facts.tables["aslcontext"] = "".join("\t".join(map(cell, line)) + "\n" for line in lines)


def _nearest(dataset: Dataset, name: Name, suffix: str, extension: str) -> Path | None:
    """Tables are not merged as sidecars are: the most specific one holds."""
    paths = dataset.inherited(name, suffix, extension)
    places = [(path.parent, len(Name.parse(path.name).entities)) for path in paths]
    if len(paths) > 1 and places[-1] == places[-2]:
        raise InputError(f"{paths[-2]} and {paths[-1].name} both apply to this image.")
    return paths[-1] if paths else None
