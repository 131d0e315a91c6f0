"""The names of a run's files, and what becomes of files that already have those names."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neurotpst.errors import InputError
from neurotpst.files.atomic import StrPath, is_same_file
from neurotpst.files.ledger import Ledger
from neurotpst.options import OPTIONS, Settings

_NIFTI = re.compile(r"(.+)(\.nii|\.nii\.gz|\.NII|\.NII\.GZ)", re.DOTALL)
_MAPS = ("se", "log10se", "lower", "upper", "suvr", "mask")
_TEXTS = {
    "metrics": "_metrics.tsv",
    "regions": "_regions.tsv",
    "tacs": "_tacs.tsv",
    "tacs_sidecar": "_tacs.json",
    "report": "_report.html",
}


@dataclass(frozen=True)
class Outputs:
    """What saving an image will do.

    Attributes
    ----------
    files : those to write, by kind, but for the sidecar
    ledger : that of the sidecar
    stale : what an earlier run wrote under this name and this one does not, which goes
    foreign : files that are named like companions but are not as an earlier run's, which stay
    """

    files: dict[str, Path]
    ledger: Ledger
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
    force: bool = False,
) -> Outputs:
    """Name the files of a run on `images`, and refuse if writing them would lose anything."""
    image = nifti_path(path)
    wanted = _wanted(settings, report) | ({"tacs", "tacs_sidecar"} if curves else set())
    companions = _companions(image, [_split(image)[1]])
    files = {"image": image} | {kind: path for kind, path in companions if kind in wanted}
    if spline is not None:
        if Path(spline).suffix != ".npz":
            raise InputError(f"The spline's file {spline} must end in .npz.")
        files = {"spline": Path(spline), **files}
    if noise is not None:
        files = {"noise": nifti_path(noise), **files}
    sources = [value for name, value in vars(settings).items() if OPTIONS[name].is_file(value)]
    return claim_outputs(files, list(paths_among([*images, *sources])), force)


def claim_outputs(files: dict[str, Path], inputs: list[Path], force: bool) -> Outputs:
    """Refuse if writing these `files`, of which one is the "image", would lose anything."""
    image = files["image"]
    stem, suffix = _split(image)
    ledger = Ledger.read(image.with_name(f"{stem}.json"))
    for source in inputs:
        if _describes(ledger.sidecar, source) and not is_same_file(image, source):
            raise InputError(
                f"The sidecar {ledger.sidecar} describes the input {source}, and would be "
                "overwritten. Choose another name for the output."
            )
    ledger.claim(files.values(), inputs, force)
    twins = [
        other
        for other in ledger.neighbours
        if _describes(ledger.sidecar, other) and not is_same_file(other, image)
    ]
    if twins and not force:
        raise InputError(
            f"The sidecar {ledger.sidecar} is the record of {twins[0].name}, and would be "
            "overwritten. Choose another name, or give --force (force=True) to replace that run."
        )
    named = (path for _, path in _companions(image, sorted({".nii", ".nii.gz", suffix})))
    left = [
        path
        for path in (*twins, *filter(os.path.isfile, named))
        if not any(is_same_file(path, other) for other in (*files.values(), *inputs))
    ]
    stale = list(filter(ledger.is_intact, left))
    return Outputs(files, ledger, stale, [path for path in left if path not in stale])


def paths_among(sources: Iterable[Any]) -> Iterator[Path]:
    """Those of the `sources`, or of lists among them, that are paths."""
    for source in sources:
        if isinstance(source, list | tuple):
            yield from paths_among(source)
        elif isinstance(source, str | os.PathLike):
            yield Path(os.path.expanduser(source))  # noqa: PTH111


def _split(path: Path) -> tuple[str, str]:
    if not (found := _NIFTI.fullmatch(path.name)):
        raise InputError(f"The output {path} must be a file's name that ends in .nii or .nii.gz.")
    return found[1], found[2]


def _wanted(settings: Settings, report: bool) -> set[str]:
    conditions = {
        ("metrics",): True,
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
    """Every file but the sidecar that can go with `image`, by kind."""
    endings = [(kind, f"_{kind}{suffix}") for suffix in suffixes for kind in _MAPS]
    stem, _ = _split(image)
    return [(kind, image.with_name(stem + end)) for kind, end in (*endings, *_TEXTS.items())]


def _describes(sidecar: Path, image: Path) -> bool:
    """Whether the `sidecar` exists, and is the one that belongs to the `image` by its name."""
    stem = sidecar.name.removesuffix(".json")
    is_named = image.name.lower() in (f"{stem}.nii".lower(), f"{stem}.nii.gz".lower())
    return is_named and is_same_file(sidecar, image.with_name(sidecar.name))
