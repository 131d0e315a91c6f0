"""BIDS file names: reading them, and naming an image's outputs."""

from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Self

from neurotpst.metadata.sidecar import PVC_METHOD

# For each suffix that can be denoised, its folder.
MODALITIES = {
    "pet": "pet",
    "T1w": "anat",
    "T2w": "anat",
    "asl": "perf",
    "bold": "func",
    "dwi": "dwi",
}
# For each kind of map that a run saves, what it adds to `desc-tpst`.
MAPS = {
    "se": "SE",
    "log10se": "Log10SE",
    "lower": "Lower",
    "upper": "Upper",
    "noise": "Noise",
    "suvr": "SUVR",
    "image": "",
}
# For each other kind of file that a run saves, how its name ends.
OTHER_OUTPUTS = {
    "mask": "mask.nii.gz",
    "metrics": "metrics.tsv",
    "regions": "regions.tsv",
    "tacs": "tacs.tsv",
    "tacs_sidecar": "tacs.json",
    "morph": "morph.tsv",
    "report": "report.html",
}
# The same for the tables with an entry for each frame, which go beside every map.
FRAME_TABLES = {"aslcontext": "aslcontext.tsv", "bval": "dwi.bval", "bvec": "dwi.bvec"}

# The kinds that depend on the atlas.
OF_THE_ATLAS = ("regions", "tacs", "tacs_sidecar", "morph", "suvr")

# The entities that tell segmentations apart, and those that BIDS puts after them.
OF_A_SEGMENTATION = ("atlas", "seg", "scale")
_LATER = ("res", "den", "label", "desc")

_INDICES = ("run", "echo", "flip", "inv", "chunk")


@dataclass(frozen=True)
class Name:
    """A file's name, with its `folder` relative to its dataset, and its entities in order.

    pybids drops the entities that it does not know, such as ``pvc-``, and this keeps them.
    """

    folder: PurePosixPath
    entities: dict[str, str]
    suffix: str

    @classmethod
    def parse(cls, relative: str) -> Self:
        """Split a path within a dataset, such as "sub-01/pet/sub-01_pet.nii.gz"."""
        path = PurePosixPath(relative)
        *pairs, suffix = path.name.partition(".")[0].split("_")
        return cls(path.parent, dict(pair.partition("-")[::2] for pair in pairs), suffix)

    def without(self, *keys: str) -> dict[str, str]:
        """The other entities, in a form that can be compared."""
        return {k: comparable(k, value) for k, value in self.entities.items() if k not in keys}

    @property
    def segmentation(self) -> dict[str, str]:
        """Its entities that name a segmentation. sMRIPrep and early PETPrep say it by `desc`."""
        of_segmentation = {
            key: self.entities[key] for key in OF_A_SEGMENTATION if key in self.entities
        }
        by_desc = self.suffix == "dseg" and "desc" in self.entities and not of_segmentation
        return {"seg": self.entities["desc"]} if by_desc else of_segmentation

    def segmented(self, segmentation: dict[str, str]) -> Self:
        """With the entities of that `segmentation`, in their place."""
        later = {key: value for key, value in self.entities.items() if key in _LATER}
        earlier = {key: value for key, value in self.entities.items() if key not in later}
        return replace(self, entities=earlier | segmentation | later) if segmentation else self

    def corrected(self, is_corrected: bool) -> Self:
        """With the entity of an image that --psf has corrected, if it `is_corrected`."""
        return replace(self, entities=self.entities | {"pvc": PVC_METHOD}) if is_corrected else self

    def output(self, kind: str) -> str:
        """The path in the derivative dataset of a map, or of another kind of file."""
        if kind in MAPS:
            return self._path(MAPS[kind], f"{self.suffix}.nii.gz")
        if kind == "m0scan":
            return self._path("", "m0scan.nii.gz")
        # A T1w and a T2w have the same entities, and these files do not bear their suffix.
        tag = self.suffix if self.folder.name == "anat" else ""
        return self._path(tag, OTHER_OUTPUTS[kind])

    def frame_table(self, table: str, kind: str) -> str:
        """The path of one of `FRAME_TABLES` beside a kind of map."""
        return self._path(MAPS[kind], FRAME_TABLES[table])

    def _path(self, tag: str, ending: str) -> str:
        earlier = self.entities.get("desc", "preproc")
        desc = "tpst" if earlier == "preproc" else f"{earlier}Tpst"
        pairs = [f"{k}-{v}" if v else k for k, v in self.entities.items() if k != "desc"]
        return str(self.folder / "_".join([*pairs, f"desc-{desc}{tag}", ending]))


def comparable(key: str, value: str) -> str:
    """An entity's value, such that run-01 equals run-1."""
    return (value.lstrip("0") or "0") if key in _INDICES else value


def sidecar_of(image: str) -> str:
    """The path of an output image's sidecar."""
    return image.removesuffix(".nii.gz") + ".json"
