"""What the files beside an image say of it: its kind, and the times of its frames."""

import math
import os
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

from neurotpst.errors import InputError
from neurotpst.files.json_files import read_object
from neurotpst.files.ledger import RECORD, SOFTWARE
from neurotpst.files.privacy import shareable
from neurotpst.metadata.asl_context import read_asl_context
from neurotpst.runtime.messages import warn

# These point to files of the input's dataset, or tell how the input was made.
_NOT_CARRIED = (
    "Sources",
    "RawSources",
    "IntendedFor",
    "B0FieldSource",
    "B0FieldIdentifier",
    RECORD,
)
# What BIDS names and sidecars call the correction for partial volume.
PVC_METHOD = "tpst"
# These have an entry for each frame.
PET_LISTS = (
    "DecayCorrectionFactor",
    "FrameDuration",
    "FrameReferenceTime",
    "FrameTimesStart",
    "PromptRate",
    "RandomRate",
    "ScaleFactor",
    "ScatterFraction",
    "SinglesRate",
)
_TIMES = "FrameTimesStart", "FrameDuration"
_SIGNS = {"control": 1, "label": -1}
# ASL volumes that differ in one of these are no repeats of each other.
_ASL_SETTINGS = ("PostLabelingDelay", "LabelingDuration", "EchoTime", "FlipAngle")


@dataclass(frozen=True)
class Sidecar:
    """`kind` is a BIDS suffix, or None if nothing tells it. `filter_fwhm` is in mm.

    `volume_types` are those of an ASL series' aslcontext.tsv.
    """

    kind: str | None
    fields: dict[str, Any]
    filter_fwhm: tuple[float, float, float] | None = None
    volume_types: list[str] | None = None

    @classmethod
    def beside(cls, image: Path, is_series: bool) -> Self:
        """One that cannot be read is ignored, with a warning."""
        files = files_beside(image)
        sidecars = [path for path in files if path.suffix.lower() == ".json"]
        fields = _fields(sidecars[0]) if sidecars else {}
        if is_series and (types := _volume_types(image)):
            return cls("asl", fields, volume_types=types)
        return cls("dwi" if len(files) > len(sidecars) else _kind(image, fields), fields)

    @property
    def is_corrected(self) -> bool:
        """Whether it says that the image is corrected for partial volume."""
        method = str(self.fields.get("PVCMethod") or "none")
        # A plain run's record lies at the top of its sidecar.
        records = self.fields, self.fields.get(RECORD)
        ours = any(
            isinstance(r, dict) and r.get("software") == SOFTWARE and "psf" in r for r in records
        )
        return ours or method.lower() not in ("none", "n/a")

    def design(self, n_frames: int) -> list[tuple[tuple[str, ...], int]] | None:
        """For each ASL volume: what its repeats share, and +1 (control), −1 (label) or 0."""
        if self.volume_types is None:
            return None
        if len(self.volume_types) != n_frames:
            warn(
                f"The aslcontext.tsv has {len(self.volume_types)} rows, and the image has "
                f"{n_frames} frames. It was ignored."
            )
            return None
        lists = [
            v
            for v in map(self.fields.get, _ASL_SETTINGS)
            if isinstance(v, list) and len(v) == n_frames
        ]
        return [
            (("pair" if kind in _SIGNS else kind, *map(str, of_volume)), _SIGNS.get(kind, 0))
            for kind, *of_volume in zip(self.volume_types, *lists, strict=True)
        ]

    def valid_times(self, n_frames: int) -> list[tuple[float, float]] | None:
        """Each frame's start and end in seconds, if the sidecar gives them all."""
        starts, durations = (_numbers(self.fields.get(key)) for key in _TIMES)
        if not (len(starts) == len(durations) == n_frames and min(durations) > 0):
            return None
        return [(start, start + length) for start, length in zip(starts, durations, strict=True)]

    def frame_times(self, n_frames: int) -> list[tuple[float, float]] | None:
        """The same, with a warning if they are given but cannot be right."""
        if all(self.fields.get(key) is None for key in _TIMES):
            return None
        if times := self.valid_times(n_frames):
            _check_overlap(times)
            return times
        warn(
            f"FrameTimesStart and FrameDuration in the sidecar do not both give {n_frames} "
            "time(s) in seconds, so the regions have no times and no curves. Correct them."
        )
        return None


def carried(fields: dict[str, Any]) -> dict[str, Any]:
    """Those of an input's `fields` that stay true of an output, and may be shared."""
    return shareable({key: value for key, value in fields.items() if key not in _NOT_CARRIED})


def files_beside(
    image: Path, suffixes: tuple[str, ...] = (".json", ".bval", ".bvals")
) -> list[Path]:
    """Those of the image's name, beside it or beside a link's target. Endings may be upper case."""
    for path in (image, image.resolve()):
        spellings = [
            [path.with_name(_stem(path) + s) for s in (ending, ending.upper())]
            for ending in suffixes
        ]
        # A link whose content was never fetched still says what kind of image this is.
        if found := [
            cases for existing in spellings for cases in list(filter(os.path.lexists, existing))[:1]
        ]:
            return found
    return []


def count_overlaps(times: list[tuple[float, float]]) -> int:
    """How many frames end well after the next begins. Scanners round both to a second."""
    pairs = pairwise(sorted(times))
    return sum(end - after > max(1, 0.02 * (end - start)) for (start, end), (after, _) in pairs)


def _check_overlap(times: list[tuple[float, float]]) -> None:
    if count := count_overlaps(times):
        warn(
            f"By the sidecar's FrameTimesStart and FrameDuration, {count} of the {len(times)} "
            "frames overlap the next. If FrameDuration holds end times, correct it: the times of "
            "the regions' curves are taken from it."
        )


def _volume_types(image: Path) -> list[str] | None:
    """From X_aslcontext.tsv for X_asl.nii or X.nii, or else from a bare aslcontext.tsv."""
    stem = _stem(image)
    names = [f"{stem}context.tsv", f"{stem}_aslcontext.tsv", "aslcontext.tsv"]
    # An M0 scan lies in the same folder, and the bare table is not about it.
    for name in names[: 2 if "m0" in stem.lower() else 3]:
        if (table := image.with_name(name)).is_file():
            try:
                return read_asl_context(table).types
            except InputError as error:
                warn(f"{error} It was ignored.")
    return None


def _stem(path: Path) -> str:
    return re.sub(r"\.\w+(\.(gz|bz2|zst))?$", "", path.name, flags=re.IGNORECASE)


def _kind(image: Path, fields: dict[str, Any]) -> str | None:
    if fields.get("FrameDuration") not in (None, [], "") and fields.get("Modality") != "MR":
        return "pet"
    if named := re.search(r"(?:^|[\W_])(bold|(?:p?c|p)?asl)[\W_]", image.name, re.IGNORECASE):
        return "bold" if named[1].lower() == "bold" else "asl"
    if "ArterialSpinLabelingType" in fields or "PostLabelingDelay" in fields:
        return "asl"
    told = (str(fields.get(key)) for key in ("SeriesDescription", "ProtocolName", "BidsGuess"))
    return "bold" if "TaskName" in fields or re.search("(?i)bold|fmri", " ".join(told)) else None


def _numbers(value: Any) -> list[float]:
    """Empty unless all are finite. Converters write one frame's as a bare number."""
    try:
        numbers = [float(item) for item in (value if isinstance(value, list) else [value])]
    except (TypeError, ValueError, OverflowError):
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _fields(sidecar: Path) -> dict[str, Any]:
    try:
        return read_object(sidecar, "sidecar")
    except InputError as error:
        warn(f"{error} It was ignored.")
        return {}
