"""One image's table of regions, and what its sidecars say of how it was made."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple, Self

from neurotpst.bids.names import OF_A_SEGMENTATION, Name, sidecar_of
from neurotpst.errors import InputError
from neurotpst.files.json_files import read_object
from neurotpst.files.ledger import RECORD
from neurotpst.files.tables import open_table
from neurotpst.metadata.sidecar import PVC_METHOD
from neurotpst.report.wording import by_frame


class Treatment(NamedTuple):
    """What must be alike for values to be pooled, in words. None is no such treatment."""

    pvc: str | None
    reference: str | None
    window: str | None


@dataclass(frozen=True, eq=False)
class RegionsFile:
    """The table at `path`, with the columns `header`, whose image and atlas have this `name`.

    Attributes
    ----------
    fwhm : the mean width in mm that partial volume was corrected for, if it was
    is_trusted : whether the noise of every frame was
    confidence : the level of its intervals, if it is known
    """

    path: Path
    name: Name
    header: list[str]
    treatment: Treatment
    fwhm: float | None
    is_trusted: bool
    confidence: float | None

    @classmethod
    def of(cls, path: Path, image: Name, fields: dict[str, Any]) -> Self:
        """Check the table of an `image` whose sidecar has these `fields`."""
        record = fields[RECORD]
        name = image.segmented(Name.parse(path.name).segmentation)
        # Each atlas has a reference of its own, and the record has only the last one's.
        of_suvr = path.with_name(Path(sidecar_of(name.output("suvr"))).name)
        reference = None
        if of_suvr.name in record["files"]:
            reference = ", ".join(sorted(read_object(of_suvr, "sidecar")["ReferenceRegion"]))
        pvc = PVC_METHOD if "psf" in record else name.entities.get("pvc", fields.get("PVCMethod"))
        window = record["settings"].get("window")
        widths = record.get("psf", {}).get("fwhm_mm") or [fields.get(f"FWHM_{a}") for a in "xyz"]
        return cls(
            path,
            name,
            _lines(path)[0],
            Treatment(pvc and str(pvc), reference, window and "{:g} to {:g} s".format(*window)),
            float(mean(widths)) if all(isinstance(w, int | float) for w in widths) else None,
            all(model["trusted"] for model in by_frame(record["noise_model"])),
            record["settings"]["confidence"],
        )

    @property
    def kind(self) -> str:
        """In words, what tells it from tables that nobody would pool with it."""
        entities = self.name.entities
        keys = (key for key in ("trc", *OF_A_SEGMENTATION) if key in entities)
        return "_".join([*(f"{key}-{entities[key]}" for key in keys), self.name.suffix])

    def rows(self) -> Iterator[dict[str, str]]:
        """Yield each line's cells by column."""
        header, *lines = _lines(self.path)
        return (dict(zip(header, line, strict=True)) for line in lines)


def _lines(path: Path) -> list[list[str]]:
    lines = [row.cells for row in open_table(path, lambda row: "mean" in row.cells).rows()]
    if len({*map(len, lines)}) != 1 or not {"label", "frame", "mean"} <= set(lines[0]):
        raise InputError(f"{path.name} is damaged. Run the participant again with --force.")
    return lines
