"""The names of a run's files, and what becomes of files that already have those names."""

import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neurotpst.arrays import Bools
from neurotpst.errors import InputError
from neurotpst.imagefiles.scan import load_scan
from neurotpst.options import OPTIONS, Settings
from neurotpst.runtime.atomic import StrPath, check_outputs, check_replaceable

SOFTWARE = "neurotpst"

_MAPS = ("se", "log10se", "lower", "upper", "suvr", "mask")
_TEXTS = {
    "metrics": "_metrics.tsv",
    "regions": "_regions.tsv",
    "tacs": "_tacs.tsv",
    "tacs_sidecar": "_tacs.json",
    "report": "_report.html",
    "sidecar": ".json",
}
# What shows, near its start, that a text file is this program's.
_SIGNATURES = {
    "metrics": b"frame\tcompared_with\t",
    "regions": b"label\tframe\tn_voxels\tvolume_ml\tinput_mean\t",
    "report": b'"generator" content="neurotpst',
}
_LARGEST_SIDECAR = 200_000_000


@dataclass(frozen=True)
class Plan:
    """The `files` to write, by kind; an earlier run's `stale` ones; and `foreign` look-alikes."""

    files: dict[str, Path]
    stale: list[Path]
    foreign: list[Path]


def nifti_path(path: StrPath) -> Path:
    """The path of an output image. Any suffix but .nii and .nii.gz is refused."""
    _split(Path(path))
    return Path(os.path.expanduser(path))  # noqa: PTH111  (pathlib's raises on ~nobody)


def plan_outputs(
    path: StrPath,
    settings: Settings,
    images: Iterable[Any],
    *,
    report: bool = False,
    spline: StrPath | None = None,
    noise: StrPath | None = None,
    curves: bool = False,
) -> Plan:
    """Name the files of a run on `images`, and refuse if writing them would lose anything."""
    image = nifti_path(path)
    _, suffix = _split(image)
    wanted = _wanted(settings, report) | ({"tacs", "tacs_sidecar"} if curves else set())
    files = {"image": image} | {
        kind: companion for kind, companion in _companions(image, [suffix]) if kind in wanted
    }
    if spline is not None:
        if Path(spline).suffix != ".npz":
            raise InputError(f"The spline's file {spline} must end in .npz.")
        files = {"spline": Path(spline), **files}
    if noise is not None:
        files = {"noise": nifti_path(noise), **files}
    sources = [value for name, value in vars(settings).items() if OPTIONS[name].is_file(value)]
    inputs = list(_paths([*images, *sources]))
    check_outputs(files.values(), inputs)
    # The user named the image, the spline and the noise's map. All other names are this program's.
    for kind, companion in files.items():
        if kind in wanted:
            check_replaceable(kind.replace("_", " "), companion, partial(_is_ours, kind))
    for source in inputs:
        if _describes(files["sidecar"], source):
            raise InputError(
                f"The sidecar {files['sidecar']} describes the input {source}, and would be "
                "overwritten. Choose another name for the output."
            )
    return Plan(files, *_leftovers(files, inputs))


def mask_signature(mask: Bools) -> str:
    """For the header of a written mask. A mask that was edited since no longer matches it."""
    return f"{SOFTWARE} mask {zlib.crc32(np.packbits(mask).tobytes()):08x}"


def _split(path: Path) -> tuple[str, str]:
    found = re.fullmatch(r"(.+)(\.nii|\.nii\.gz|\.NII|\.NII\.GZ)", path.name, re.DOTALL)
    if not found:
        raise InputError(f"The output {path} must be a file's name that ends in .nii or .nii.gz.")
    return found[1], found[2]


def _wanted(settings: Settings, report: bool) -> set[str]:
    conditions = {
        ("sidecar", "metrics"): True,
        ("se", "log10se"): settings.n_bootstrap > 0,
        ("lower", "upper"): settings.confidence is not None,
        ("mask",): isinstance(settings.mask_img, str)
        and settings.mask_img in OPTIONS["mask_img"].words,
        ("regions",): settings.atlas_img is not None,
        ("suvr",): settings.suvr_region is not None,
        ("report",): report,
    }
    return {kind for kinds, holds in conditions.items() if holds for kind in kinds}


def _companions(image: Path, suffixes: list[str]) -> list[tuple[str, Path]]:
    """Every file that can go with `image`, by kind. The sidecar, which closes a run, is last."""
    endings = [(kind, f"_{kind}{suffix}") for suffix in suffixes for kind in _MAPS]
    stem, _ = _split(image)
    return [(kind, image.with_name(stem + end)) for kind, end in (*endings, *_TEXTS.items())]


def _paths(sources: Iterable[Any]) -> Iterator[Path]:
    for source in sources:
        if isinstance(source, list | tuple):
            yield from _paths(source)
        elif isinstance(source, str | os.PathLike):
            yield Path(os.path.expanduser(source))  # noqa: PTH111


def _leftovers(files: dict[str, Path], inputs: list[Path]) -> tuple[list[Path], list[Path]]:
    """Files named like companions that this run does not write: our own, and other programs'."""
    image = files["image"]
    is_ours = {
        path: _is_ours(kind, path)
        for kind, path in _companions(image, sorted({".nii", ".nii.gz", _split(image)[1]}))
        if os.path.isfile(path) and not _is_among(path, [*files.values(), *inputs])  # noqa: PTH113
    }
    return [p for p in is_ours if is_ours[p]], [p for p in is_ours if not is_ours[p]]


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    return any(other.exists() and path.samefile(other) for other in others)


def _describes(sidecar: Path, source: Path) -> bool:
    """Whether `sidecar` is the one that belongs to the image `source` by its name."""
    stem = sidecar.name.removesuffix(".json")
    named = source.name.lower() in (f"{stem}.nii".lower(), f"{stem}.nii.gz".lower())
    return named and sidecar.exists() and _is_among(sidecar, [source.with_name(sidecar.name)])


def _is_ours(kind: str, path: Path) -> bool:
    """Whether this program wrote the file, judged by what it holds."""
    try:
        if kind in _MAPS:
            scan = load_scan(path, kind)
            label = mask_signature(scan.volume() != 0) if kind == "mask" else f"{SOFTWARE} {kind}"
            return bool(scan.layout.header["descrip"] == label.encode())
        if kind == "tacs":
            # PETPrep's look the same. Ours come with a table of regions that has their times.
            regions = path.with_name(path.name.removesuffix(_TEXTS[kind]) + _TEXTS["regions"])
            with regions.open("rb") as file:
                return b"\tframe_start\t" in file.readline() and _is_ours("regions", regions)
        with path.open("rb") as file:
            if key := {"sidecar": "software", "tacs_sidecar": "SoftwareName"}.get(kind):
                return bool(json.loads(file.read(_LARGEST_SIDECAR))[key] == SOFTWARE)
            return _SIGNATURES[kind] in file.read(500)
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False
