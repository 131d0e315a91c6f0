"""The datasets that a run reads: their images, their masks and their sidecars."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from neurotpst.bids.names import MODALITIES, Name
from neurotpst.errors import InputError
from neurotpst.files.json_files import read_object
from neurotpst.runtime.extras import require

DESCRIPTION = "dataset_description.json"
PYBIDS_CONFIG = ["bids", "derivatives"]


@dataclass(frozen=True)
class Dataset:
    """A raw or derivative dataset. `link` is its name in BIDS URIs."""

    root: Path
    link: str
    title: str
    is_derivative: bool

    @classmethod
    def open(cls, folder: str, link: str | None = None, *, is_derivative: bool = False) -> Self:
        """Nothing is validated, because real derivatives often fail the validator."""
        root = Path(folder).absolute()
        if not folder or not root.is_dir():
            raise InputError(f"There is no folder {folder!r}. Give the top folder of a dataset.")
        if not any(root.glob("sub-*/")):
            raise InputError(f"{folder} holds no sub-* folder. Give the top folder of a dataset.")
        path = root / DESCRIPTION
        description = read_object(path, "description") if path.exists() else {}
        is_derivative = (
            is_derivative
            or description.get("DatasetType") == "derivative"
            or _has_preprocessed(root, "*", "*")
        )
        link = link or ((pipeline_of(description) or "derivatives") if is_derivative else "raw")
        title = str(description.get("Name") or "A dataset")
        return cls(root.resolve(), re.sub(r"[^a-z0-9]+", "-", link.lower()), title, is_derivative)

    def has_preprocessed(self, suffix: str) -> bool:
        """Whether any subject has a desc-preproc image, so that every job of an array agrees."""
        return _has_preprocessed(self.root, MODALITIES[suffix], suffix)

    def files(self, suffixes: Sequence[str], subjects: Sequence[str]) -> list["File"]:
        """Its NIfTI files with those suffixes. Only `subjects` are indexed, if any are given."""
        bids = require("bids", "bids", "The BIDS App")
        ignore = ignored_paths(subjects)
        # Without metadata, since one broken sidecar would stop the indexing of every subject.
        indexer = bids.BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
        layout = bids.BIDSLayout(self.root, validate=False, config=PYBIDS_CONFIG, indexer=indexer)
        paths = layout.get(return_type="file", suffix=list(suffixes), extension=[".nii", ".nii.gz"])
        return [File(self, Path(path).relative_to(self.root).as_posix()) for path in paths]

    def sidecar(self, name: Name) -> dict[str, Any]:
        """What the sidecars of this dataset say of `name`, by the inheritance principle."""
        fields: dict[str, Any] = {}
        for path in self.inherited(name, name.suffix, ".json"):
            fields |= read_object(path, "sidecar")
        return fields

    def inherited(self, name: Name, suffix: str, extension: str) -> list[Path]:
        """The files that apply to `name`, from the most general to the most specific."""
        entities = name.without().items()
        paths = []
        for folder in (*reversed(name.folder.parents), name.folder):
            near = sorted(
                p
                for p in (self.root / folder).glob(f"*{suffix}.*")
                if p.suffix.lower() == extension and p.stem.endswith(suffix)
            )
            names = {path: Name.parse(path.name) for path in near if not path.name.startswith(".")}
            keys = {p: n.without().items() for p, n in names.items() if n.suffix == suffix}
            exact = [path for path in keys if keys[path] == entities]
            paths += exact or sorted(
                (p for p in keys if keys[p] < entities), key=lambda p: len(keys[p])
            )
        return paths


@dataclass(frozen=True)
class File:
    """A file of a dataset, by its path `relative` to the top folder."""

    dataset: Dataset
    relative: str

    @property
    def path(self) -> Path:
        """Where it is."""
        return self.dataset.root / self.relative

    @cached_property
    def name(self) -> Name:
        """Its entities and suffix."""
        return Name.parse(self.relative)

    @property
    def uri(self) -> str:
        """Its BIDS URI."""
        return f"bids:{self.dataset.link}:{self.relative}"


def open_datasets(bids_dir: str, derivatives: Sequence[str]) -> list[Dataset]:
    """BIDS_DIR, and then each of `derivatives`, which are PATH or NAME=PATH."""
    datasets = [Dataset.open(bids_dir)]
    for given in derivatives:
        link, _, folder = given.partition("=")
        is_named = "=" in given and not Path(given).is_dir()
        where = (folder, link) if is_named else (given, None)
        dataset = Dataset.open(*where, is_derivative=True)
        if any(dataset.root == other.root for other in datasets):
            continue
        if any(dataset.link == other.link for other in datasets):
            raise InputError(
                f"Two datasets are both called {dataset.link}. Give --derivatives NAME=PATH."
            )
        datasets.append(dataset)
    return datasets


def ignored_paths(subjects: Sequence[str]) -> list[re.Pattern[str]]:
    """For pybids: hidden files, and all but the folders of `subjects`, or of every subject.

    It matches them against paths from the dataset's top, with the platform's own separator.
    """
    wanted = "|".join(map(re.escape, subjects)) or r"[^/\\]+"
    return [re.compile(rf"^[/\\](?!sub-({wanted})([/\\]|$))"), re.compile(r"[/\\]\.")]


def pipeline_of(description: dict[str, Any]) -> str | None:
    """The name of the program that made a derivative dataset."""
    match description.get("GeneratedBy"):
        case [{"Name": str(name)}, *_]:
            return name
    return None


def _has_preprocessed(root: Path, folder: str, suffix: str) -> bool:
    patterns = (f"sub-*/{s}{folder}/*_desc-preproc_{suffix}.nii*" for s in ("", "ses-*/"))
    return any(any(root.glob(pattern)) for pattern in patterns)
