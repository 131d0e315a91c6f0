"""Putting one image's results into the derivative dataset, whole or not at all."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from neurotpst.bids.datasets import File
from neurotpst.bids.names import FRAME_TABLES, MAPS, OF_THE_ATLAS, OTHER_OUTPUTS, Name, sidecar_of
from neurotpst.bids.participant.calibration import copy_m0
from neurotpst.bids.participant.frame_facts import FrameFacts
from neurotpst.files.atomic import hidden_folder
from neurotpst.files.json_files import as_bytes
from neurotpst.files.ledger import RECORD, Ledger
from neurotpst.image.result import DenoiseResult
from neurotpst.report.metrics import tab_separated

_DESCRIPTIONS = {
    "image": "Denoised with a penalized spline on a tetrahedral mesh.",
    "se": "Bootstrap standard error of the denoised image.",
    "log10se": "log10 of the bootstrap standard error of the denoised image.",
    "noise": "Standard deviation of the noise in the image before denoising.",
    "lower": "Lower end of the pointwise confidence interval for the noise-free image.",
    "upper": "Upper end of the pointwise confidence interval for the noise-free image.",
    "suvr": "The denoised image over the best estimate of the reference region's mean.",
}


class Destination(NamedTuple):
    """The `output` dataset, the `name` of an image's outputs, and the `ledger` of its sidecar.

    What other segmentations left there stays if this `is_same_fit` as theirs, and otherwise goes.
    """

    output: Path
    name: Name
    ledger: Ledger
    is_same_fit: bool
    force: bool


def save(
    image: File,
    result: DenoiseResult,
    partners: dict[str, File],
    facts: FrameFacts,
    record: dict[str, Any],
    with_noise: bool,
    destination: Destination,
) -> None:
    """Save as a plain run does, into a hidden folder, and give the files their BIDS names."""
    output, name, ledger, is_same_fit, force = destination
    segmentation = partners["atlas_img"].name.segmentation if "atlas_img" in partners else {}
    paths, tables, sidecars = _paths(name, segmentation, output)
    folder = paths["image"].parent
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as cleanup:
        hidden = hidden_folder(folder)
        cleanup.callback(shutil.rmtree, hidden, ignore_errors=True)
        noise = hidden / "noise.nii.gz" if with_noise else None
        saved = result.save(hidden / "run.nii.gz", report=True, noise=noise)
        moves = {paths[kind]: path for kind, path in saved.items() if kind != "sidecar"}
        maps = [kind for kind in MAPS if kind in saved]
        texts = {tables[t, k]: text.encode() for t, text in facts.tables.items() for k in maps}
        if result._regions:
            texts[paths["morph"]] = tab_separated(result._regions.morphometry).encode()
        known = result._inputs.fields | result._correction
        fields = {sidecars[k]: map_sidecar(k, image, partners, known, record) for k in maps}
        if facts.m0_scan:
            m0, m0_fields = copy_m0(image, facts.m0_scan, hidden / "m0.nii.gz")
            moves[output / m0] = hidden / "m0.nii.gz"
            fields[output / sidecar_of(m0)] = m0_fields
        content = fields.pop(ledger.sidecar)
        texts |= {path: as_bytes(entries) for path, entries in fields.items()}

        written = [*moves, *texts]
        inputs = result._inputs.paths
        ledger.claim(written, inputs, force)
        earlier = [path for path in ledger.neighbours if path not in (*written, ledger.sidecar)]
        possible = {*paths.values(), *tables.values(), *sidecars.values()}
        kept = [path for path in earlier if is_same_fit and path not in possible]
        stale = [path for path in earlier if path not in (*kept, *inputs)]
        for path in (path for path in stale if not ledger.is_intact(path)):
            result._messages.warnings.append(
                f"{path.name} is from an earlier run, and was changed since. It was left alone."
            )
        with ledger.writing(written, content, stale, kept) as temporary:
            for path, source in moves.items():
                source.replace(temporary[path])
            for path, text in texts.items():
                temporary[path].write_bytes(text)


def _paths(name: Name, segmentation: dict[str, str], output: Path) -> tuple[dict[Any, Path], ...]:
    """Those of every kind of file, of the maps' frame tables, and of the maps' sidecars."""
    kinds = (*MAPS, *OTHER_OUTPUTS)
    names = {k: name.segmented(segmentation) if k in OF_THE_ATLAS else name for k in kinds}
    return (
        {kind: output / names[kind].output(kind) for kind in kinds},
        {(t, k): output / names[k].frame_table(t, k) for t in FRAME_TABLES for k in MAPS},
        {kind: output / sidecar_of(names[kind].output(kind)) for kind in MAPS},
    )


def map_sidecar(
    kind: str,
    image: File,
    partners: dict[str, File],
    fields: dict[str, Any],
    record: dict[str, Any],
) -> dict[str, Any]:
    """The input's `fields`, with what BIDS asks of a derivative, for one kind of map.

    `partners` are the mask, guide and segmentations that were found for it, by their settings.
    """
    entities = image.name.entities
    mask = record["mask"]["source"]
    is_paired = "mask_img" in partners
    is_kept = kind == "image" and record["settings"]["outside"] == "keep"
    sidecar = fields | {
        "Description": _DESCRIPTIONS[kind],
        "Sources": list(dict.fromkeys(file.uri for file in (image, *partners.values()))),
        "SkullStripped": fields.get("SkullStripped") is True
        or ((is_paired or mask == "mni152") and not is_kept),
    }
    if "space" in entities or "SpatialReference" in fields:
        reference = sidecar.get("SpatialReference")
        is_global = isinstance(reference, str) and ("://" in reference or reference == "orig")
        sidecar["SpatialReference"] = reference if is_global else image.uri
    if "res" in entities and "Resolution" not in fields:
        sizes = " x ".join(f"{size:g}" for size in record["input"]["voxel_size_mm"])
        sidecar["Resolution"] = f"{sizes} mm"
    if kind != "image" and fields.get("M0Type") == "Separate":
        sidecar["M0Type"] = "Absent"
    if kind == "log10se" and "Units" in fields:
        sidecar["Units"] = f"log10({fields['Units']})"
    if kind == "suvr":
        sidecar |= {"Units": "1", "ReferenceRegion": record["settings"]["suvr_region"]}
    return sidecar | ({RECORD: record} if kind == "image" else {})
