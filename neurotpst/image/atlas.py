"""The atlas of a run: its regions in the mask, their names and unions, and an SUVR's reference."""

from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import InputError
from neurotpst.imagefiles.scan import Scan
from neurotpst.masks.segmentation import Segmentation
from neurotpst.metadata.composites import read_composites
from neurotpst.metadata.region_names import NAME_TABLES, read_names
from neurotpst.metadata.sidecar import files_beside
from neurotpst.options import Settings
from neurotpst.runtime.messages import note, warn
from neurotpst.volume.atlas import Atlas


@dataclass(frozen=True, eq=False)
class NamedAtlas:
    """The r regions of the `atlas`: its labels that occur in the mask, and then the composites.

    Attributes
    ----------
    labels : None for a composite
    names : None where there is none
    volumes : (r,) in mm³ on the atlas's own grid, of the part that lies in the mask
    coverage : (r,) that part's share of the whole region
    reference_coverage : the same for the reference
    segmentation : the atlas's image
    offset_mm : how far that lies off the scan, if it clearly does
    """

    atlas: Atlas
    labels: list[int | None]
    names: list[str | None]
    volumes: Floats
    coverage: Floats
    reference_coverage: float
    segmentation: Segmentation
    offset_mm: float | None = None

    def titles(self, chosen: Bools) -> str:
        """Return the `chosen` regions' names, or else their labels, as a list in words."""
        return _listed([self.names[row] or self.labels[row] for row in np.flatnonzero(chosen)])


def load_atlas(
    atlas_scan: Scan, segmentation: Segmentation, mask: Bools, settings: Settings
) -> NamedAtlas:
    """From its scan, and the `segmentation` that this gives on the grid of the `mask`."""
    labels = segmentation.labels[1:]
    fractions = segmentation.fractions[:, 1:]
    shares = sparse.csr_array(fractions[np.flatnonzero(mask)].T)
    inside = shares.sum(axis=1)
    everywhere = fractions.sum(axis=0)
    if not (is_present := inside > 0).any():
        raise InputError(
            f"{atlas_scan.title} misses the mask: it labels none of its voxels. "
            "Register it to the image, or check the mask."
        )
    if absent := _listed(labels[~is_present].tolist()):
        note(
            f"{atlas_scan.title} has labels with no voxel in the mask, which get no row: {absent}."
        )
    if outside := round(float((everywhere - inside)[is_present].sum())):
        note(f"{outside:,} voxels of the atlas's regions lie outside the mask, and do not count.")
    names = _names(atlas_scan, settings, labels.tolist())
    if names and (
        unnamed := [label for label in labels[is_present].tolist() if label not in names]
    ):
        warn(
            f"The table of names lacks the labels {_listed(unnamed)}. Check that it is the atlas's."
        )

    lookup = _Lookup(labels.tolist(), names)
    composites = _composites(settings, lookup, is_present)
    unions = np.array(list(composites.values()), float).reshape(-1, len(labels))
    members = sparse.vstack(
        [
            sparse.eye_array(len(labels), format="csr")[np.flatnonzero(is_present)],
            sparse.csr_array(unions),
        ],
        format="csr",
    )
    whole = segmentation.volumes[1:]
    # A region that is partly in view by the image's voxels is so by its own.
    seen = np.where(
        segmentation.in_view[1:] > 0, segmentation.in_view[1:], 1 / np.maximum(whole, 1)
    )
    covered = whole * seen * inside / np.where(is_present, everywhere, 1)
    in_reference = _reference(settings, lookup, composites, is_present)
    reference = np.r_[(inside * in_reference)[is_present], np.zeros(len(composites))]
    return NamedAtlas(
        Atlas(
            shares[np.flatnonzero(is_present)],
            members[:, np.flatnonzero(is_present)],
            reference / (reference.sum() or 1),
        ),
        [*labels[is_present].tolist(), *[None] * len(composites)],
        [*map(names.get, labels[is_present].tolist()), *composites],
        members @ covered,
        members @ covered / (members @ whole),
        float(covered @ in_reference / (whole @ in_reference or 1)),
        segmentation,
    )


@dataclass(frozen=True)
class _Lookup:
    """The `labels` that the atlas's image holds, and the `names` of those and maybe of others."""

    labels: list[int]
    names: dict[int, str]

    def called(self, word: str) -> Bools | None:
        """Return the labels that have this number, or else this name, or that in another case."""
        word = " ".join(word.split())
        known = [*self.labels, *self.names]
        names = [self.names.get(label, "") for label in known]
        for spellings, wanted_spelling in (
            (map(str, known), word),
            (names, word),
            (map(str.casefold, names), word.casefold()),
        ):
            if found := [
                label
                for label, spelling in zip(known, spellings, strict=True)
                if spelling == wanted_spelling
            ]:
                return np.isin(self.labels, found)
        return None

    def way_out(self, word: str, others: list[str]) -> str:
        """Say what there is in place of a `word` that is unknown."""
        names = [*dict.fromkeys(filter(None, map(self.names.get, self.labels))), *others]
        if near := get_close_matches(word, names, n=3, cutoff=0.4):
            return f"The nearest names are {', '.join(near)}."
        return f"Its labels are {_listed(self.labels)}." + " Names need --atlas-names." * (
            not self.names
        )


def _names(atlas_scan: Scan, settings: Settings, labels: list[int]) -> dict[int, str]:
    if settings.atlas_names is not None:
        return read_names(Path(settings.atlas_names).expanduser(), labels)
    for table in files_beside(atlas_scan.paths[0], NAME_TABLES) if atlas_scan.paths else ():
        try:
            return read_names(table, labels)
        except InputError as error:
            warn(f"The regions have no names. {error}")
    return {}


def _composites(settings: Settings, lookup: _Lookup, is_present: Bools) -> dict[str, Bools]:
    """Return each composite's labels, for those that have a voxel in the mask."""
    if settings.composites is None:
        return {}
    path = Path(settings.composites).expanduser()
    composites = {}
    for name, words in read_composites(path).items():
        if lookup.called(name) is not None:
            raise InputError(f"The composite {name} in {path} is called as a region is. Rename it.")
        members = np.zeros(len(is_present), bool)
        for word in words:
            if (found := lookup.called(word)) is None:
                raise InputError(
                    f"{word}, of the composite {name} in {path}, is no region of the atlas. "
                    + lookup.way_out(word, [])
                )
            if not found.any():
                warn(f"{word}, of the composite {name}, has no voxel in the atlas's image.")
            members |= found
        if (members & is_present).any():
            composites[name] = members
        else:
            warn(f"The composite {name} has no voxel in the mask, and gets no row.")
    return composites


def _reference(
    settings: Settings, lookup: _Lookup, composites: dict[str, Bools], is_present: Bools
) -> Bools:
    """Return the labels of the SUVR's reference."""
    members = np.zeros(len(is_present), bool)
    unions = {k.casefold(): v for k, v in composites.items()}
    for word in settings.suvr_region or ():
        found = composites.get(word, unions.get(" ".join(word.split()).casefold()))
        found = lookup.called(word) if found is None else found
        if found is None or not (found & is_present).any():
            way_out = lookup.way_out(word, list(composites)) if found is None else "Check the mask."
            raise InputError(
                f"--suvr-region {word} is no region of the atlas inside the mask. {way_out}"
            )
        members |= found
    return members


def _listed(items: list[int] | list[int | str | None]) -> str:
    return ", ".join(map(str, items[:10])) + ", ..." * (len(items) > 10)
