"""The atlas of a run: its regions in the mask, their names, and the reference of an SUVR."""

from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from neurotpst.arrays import Bools
from neurotpst.errors import InputError
from neurotpst.imagefiles.masks import labels_on_grid
from neurotpst.imagefiles.region_names import read_names
from neurotpst.imagefiles.scan import Scan
from neurotpst.imagefiles.sidecar import files_beside
from neurotpst.options import Settings
from neurotpst.runtime.messages import note, warn
from neurotpst.volume.atlas import Atlas


def load_atlas(own: Scan, scan: Scan, mask: Bools, settings: Settings) -> Atlas:
    """From its `own` scan, on the grid of `scan`."""
    labels = labels_on_grid(own, scan)
    atlas = Atlas.of(labels[mask])
    if not len(atlas.labels):
        raise InputError(
            f"{own.title} misses the mask: it labels none of its voxels. "
            "Register it to the image, or check the mask."
        )
    present = np.rint(np.nan_to_num(own.volume(), posinf=0, neginf=0))
    absent = np.setdiff1d(present[present != 0], atlas.labels).astype(np.int64).tolist()
    if absent:
        listed = _listed(absent)
        note(f"{own.title} has labels with no voxel in the mask, which get no row: {listed}.")
    if outside := np.count_nonzero(np.isin(labels[~mask], atlas.labels)):
        note(f"{outside:,} voxels of the atlas's regions lie outside the mask, and do not count.")
    names = _names(own, settings)
    if names and (unnamed := [label for label in atlas.labels.tolist() if label not in names]):
        warn(
            f"The table of names lacks the labels {_listed(unnamed)}. Check that it is the atlas's."
        )
    atlas = replace(atlas, names=names)
    if settings.suvr_region is None:
        return atlas
    counts = atlas.counts * np.any([_called(each, atlas) for each in settings.suvr_region], axis=0)
    return replace(atlas, reference=counts / counts.sum())


def _names(own: Scan, settings: Settings) -> dict[int, str]:
    if settings.atlas_names is not None:
        return read_names(Path(settings.atlas_names).expanduser())
    for table in files_beside(own.paths[0], (".tsv",)) if own.paths else ():
        try:
            return read_names(table)
        except InputError as error:
            warn(f"The regions have no names. {error}")
    return {}


def _called(word: str, atlas: Atlas) -> Bools:
    """The (r,) regions that have this label, or else this name, or else that in another case."""
    labels = atlas.labels.tolist()
    names, word = [atlas.names.get(label, "") for label in labels], " ".join(word.split())
    for spellings, own in (
        (map(str, labels), word),
        (names, word),
        (map(str.casefold, names), word.casefold()),
    ):
        if any(matches := [spelling == own for spelling in spellings]):
            return np.array(matches)
    way_out = f"Its labels are {_listed(labels)}. Names need --atlas-names."
    if near := get_close_matches(word, names, n=3, cutoff=0.4):
        way_out = f"The nearest names are {', '.join(near)}."
    raise InputError(f"--suvr-region {word} is no region of the atlas inside the mask. {way_out}")


def _listed(labels: list[int]) -> str:
    return ", ".join(map(str, labels[:10])) + ", ..." * (len(labels) > 10)
