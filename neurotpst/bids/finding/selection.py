"""Which images the user asked for: modalities, labels and the filter file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

from neurotpst.bids.datasets import PYBIDS_CONFIG
from neurotpst.bids.names import MODALITIES, Name, comparable
from neurotpst.errors import InputError
from neurotpst.files.json_files import read_object
from neurotpst.runtime.extras import require
from neurotpst.runtime.messages import note, warn

# The entity that each --*-label selects by.
LABELS = {
    "participant": "sub",
    "session": "ses",
    "tracer": "trc",
    "task": "task",
    "acq": "acq",
    "rec": "rec",
    "run": "run",
    "space": "space",
}
# The modalities that can have an entity, where not all can.
_BEARERS = {"trc": ("pet",), "task": ("pet", "bold"), "acq": tuple(MODALITIES.keys() - {"pet"})}
# Where pybids, and so the filter files of other Apps, spell an entity otherwise than file names.
_SHORT = {
    "subject": "sub",
    "session": "ses",
    "tracer": "trc",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "description": "desc",
}
# Sections that the filter files of fMRIPrep and PETPrep have, for images that are not read here.
_OTHER_SECTIONS = ("fmap", "sbref", "flair", "roi", "m0scan", "aslcontext")

Filter = dict[str, list[str | None]]


@dataclass(frozen=True)
class Selection:
    """`labels` by their option's name in `LABELS`, and `filters` by modality."""

    modalities: Sequence[str] = ("pet",)
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    filters: Mapping[str, Filter] = field(default_factory=dict)

    def values(self, option: str) -> list[str]:
        """The labels given to an option, without a prefix such as "sub-"."""
        key = LABELS[option]
        return [comparable(key, v.removeprefix(f"{key}-")) for v in self.labels.get(option, ())]

    def admits(self, name: Name) -> bool:
        """Whether the name has the labels, and passes its modality's filter."""
        facts = _facts(name)
        for option, key in LABELS.items():
            wanted = self.values(option)
            if wanted and facts.get(key) not in wanted and not self._is_exempt(name, key):
                return False
        return self.passes_filter(name)

    def _is_exempt(self, name: Name, key: str) -> bool:
        """A tracer that is meant for the PET images does not rule out a T1w, which has none."""
        bearers = _BEARERS.get(key, MODALITIES)
        is_for_others = any(suffix in bearers for suffix in self.modalities)
        return is_for_others and name.suffix not in bearers and key not in name.entities

    def passes_filter(self, name: Name) -> bool:
        """Whether the name passes its modality's section of the filter file."""
        facts = _facts(name)
        return all(
            facts.get(key) in allowed or (key in facts and "*" in allowed)
            for key, allowed in self.filters.get(name.suffix, {}).items()
        )

    def check_found(self, names: Iterable[Name], where: str) -> None:
        """Refuse a label that no selected image has, and a selection that is empty."""
        names = list(names)
        found = [name.without() for name in names]
        what = f"No {' or '.join(self.modalities)} image in {where}"
        for option, key in LABELS.items():
            absent = set(self.values(option)) - {entities.get(key) for entities in found}
            if absent and found:
                raise InputError(
                    f"{what} matches --{option}-label {' '.join(sorted(absent))}. Check the label."
                )
        if not found:
            given = [f"--{option}-label {' '.join(v)}" for option, v in self.labels.items() if v]
            given += ["the filter file"] if self.filters else []
            raise InputError(
                f"{what} matches {' and '.join(given)}. Check the labels, and --modality."
                if given
                else f"{what} was found. For other images give --modality."
            )
        self._warn_of_idle_filters(names)

    def _warn_of_idle_filters(self, names: list[Name]) -> None:
        """A misspelt value among good ones would drop images without a word."""
        for suffix in self.modalities:
            facts = [_facts(name) for name in names if name.suffix == suffix]
            for key, allowed in self.filters.get(suffix, {}).items():
                if idle := set(allowed) - {None, "*", *(entities.get(key) for entities in facts)}:
                    values = ", ".join(sorted(map(repr, idle)))
                    warn(f"No {suffix} image matches {key} {values} of the filter file.")

    def warn_of_absent_participants(self, names: Iterable[Name]) -> None:
        """Instead of `check_found`, for a job that holds only a share of the participants."""
        if absent := set(self.values("participant")) - {name.entities.get("sub") for name in names}:
            warn(f"No image matches --participant-label {' '.join(sorted(absent))}.")


def _facts(name: Name) -> dict[str, str]:
    return name.without() | {"suffix": name.suffix, "datatype": name.folder.name}


def read_filters(path: Path) -> dict[str, Filter]:
    """A filter file: for each modality, the values that its entities may have.

    null means that the entity is absent, and "*" that it has any value.
    """
    modalities = {suffix.lower(): suffix for suffix in MODALITIES}
    filters = {}
    for section, entities in read_object(path, "filter file").items():
        if section.lower() in _OTHER_SECTIONS:
            note(f"The section {section} of {path} is for images that this App does not read.")
        elif section.lower() not in modalities or not isinstance(entities, dict):
            raise InputError(
                f"The filter file {path} must map {', '.join(modalities)} to their entities, as "
                f'in {{"pet": {{"session": "baseline"}}}}; got the key {section!r} with a '
                f"{type(entities).__name__}."
            )
        else:
            pairs = (_condition(key, value, path) for key, value in entities.items())
            filters[modalities[section.lower()]] = {k: v for k, v in pairs if k != "extension"}
    return filters


def _condition(key: str, value: Any, path: Path) -> tuple[str, list[str | None]]:
    if key not in _entity_names():
        near = get_close_matches(key, _entity_names(), n=1)
        hint = f"Did you mean {near[0]}?" if near else "Check its spelling."
        raise InputError(f"The filter file {path} names {key!r}, which is no BIDS entity. {hint}")
    values = value if isinstance(value, list) else [value]
    if not values or not all(v is None or type(v) in (str, int) for v in values):
        raise InputError(
            f'In the filter file {path}, {key} must be a label, null, "*" or a list of them; got '
            f"{value!r}."
        )
    key = _SHORT.get(key, key)
    return key, [
        v if v is None else comparable(key, str(v).strip().removeprefix(f"{key}-")) for v in values
    ]


@cache
def _entity_names() -> list[str]:
    config = require("bids.layout", "bids", "The BIDS App").Config
    known = {name for title in PYBIDS_CONFIG for name in config.load(title).entities}
    return sorted(known | {*_SHORT, *_SHORT.values(), "pvc", "cohort"})
