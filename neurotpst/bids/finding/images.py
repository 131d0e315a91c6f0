"""Finding the images to denoise, each with its own mask, guide and segmentation."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from neurotpst.bids.datasets import Dataset, File
from neurotpst.bids.finding.partners import best_guides, best_masks, best_segmentations
from neurotpst.bids.finding.selection import Selection
from neurotpst.bids.names import MODALITIES
from neurotpst.runtime.messages import note

# The value of --guide that stands for each subject's own T1w.
OWN_ANATOMY = "anat"


@dataclass(frozen=True)
class Image:
    """An image with any `twins`: other files whose outputs would be named alike.

    `masks`, `guides` and each option's `segmentations` hold the file that fits it best, or several
    if none is the better. `raw` is the raw dataset behind a derivative image, if it was given.
    """

    file: File
    masks: tuple[File, ...]
    guides: tuple[File, ...]
    segmentations: dict[str, tuple[File, ...]]
    raw: Dataset | None
    twins: tuple[File, ...]

    def sidecar(self) -> dict[str, Any]:
        """Its fields. A derivative PET's sidecar may leave out what the raw one says."""
        name = self.file.name
        earlier = self.raw.sidecar(name) if self.raw and name.suffix == "pet" else {}
        return earlier | self.file.dataset.sidecar(name)


def find_images(
    datasets: list[Dataset],
    selection: Selection,
    with_guides: bool = False,
    segmentations: dict[str, dict[str, str]] | None = None,
) -> list[Image]:
    """The selected images, in the order of their names. The first dataset is BIDS_DIR.

    `segmentations` gives the entities of the dseg that each option asks for.
    """
    partners = {"mask": True, "T1w": with_guides or segmentations, "dseg": segmentations}
    suffixes = [*selection.modalities, *filter(partners.get, partners)]
    subjects = selection.values("participant")
    files = [file for dataset in datasets for file in dataset.files(suffixes, subjects)]
    of_subject = defaultdict(list)
    for file in files:
        of_subject[file.name.folder.parts[0]].append(file)
    by_output = defaultdict(list)
    for suffix in dict.fromkeys(selection.modalities):
        for file in _of_modality(suffix, files, datasets, selection):
            if file.name.entities.get("part") == "phase":
                note(f"{file.path.name} was skipped: a phase wraps, so it cannot be smoothed.")
            else:
                by_output[file.name.output("image")].append(file)
    raw = None if datasets[0].is_derivative else datasets[0]

    def image(file: File, *twins: File) -> Image:
        near = of_subject[file.name.folder.parts[0]]
        anatomy = [
            nearby for nearby in near if with_guides and selection.passes_filter(nearby.name)
        ]
        masks = best_masks(file, near)
        guides = best_guides(file, anatomy)
        named = {k: best_segmentations(file, near, v) for k, v in (segmentations or {}).items()}
        return Image(file, masks, guides, named, None if file.dataset == raw else raw, twins)

    return [image(*alike) for _, alike in sorted(by_output.items())]


def _of_modality(
    suffix: str, files: list[File], datasets: list[Dataset], selection: Selection
) -> list[File]:
    """Preprocessed images if there are any, and otherwise those of BIDS_DIR."""
    preprocessed = [d for d in datasets if d.is_derivative and d.has_preprocessed(suffix)]
    if "desc" in selection.filters.get(suffix, {}):
        sources = datasets
        only_preprocessed = False
    else:
        sources = preprocessed or datasets[:1]
        only_preprocessed = bool(preprocessed)
    return [
        file
        for file in files
        if file.dataset in sources
        and ((name := file.name).suffix, name.folder.name) == (suffix, MODALITIES[suffix])
        and (name.entities.get("desc") == "preproc" or not only_preprocessed)
        and selection.admits(name)
    ]
