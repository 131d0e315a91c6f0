"""Putting one image's results into the derivative dataset, whole or not at all."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from neurotpst.bids.datasets import File
from neurotpst.bids.derivative import RECORD
from neurotpst.bids.json_files import as_bytes
from neurotpst.bids.names import FRAME_TABLES, MAPS, OF_THE_ATLAS, OTHER_OUTPUTS, Name, sidecar_of
from neurotpst.bids.participant.calibration import m0_files
from neurotpst.bids.participant.frame_facts import FrameFacts
from neurotpst.image.result import DenoiseResult
from neurotpst.runtime.atomic import check_outputs, hidden_folder, staged

_DESCRIPTIONS = {
    "image": "Denoised with a penalized spline on a tetrahedral mesh.",
    "se": "Bootstrap standard error of the denoised image.",
    "log10se": "log10 of the bootstrap standard error of the denoised image.",
    "noise": "Standard deviation of the noise in the image before denoising.",
    "lower": "Lower end of the pointwise confidence interval for the noise-free image.",
    "upper": "Upper end of the pointwise confidence interval for the noise-free image.",
    "suvr": "The denoised image over its mean in the reference region.",
}
# These point to files of the input's dataset, or tell how the input was made.
_NOT_CARRIED = ("RawSources", "IntendedFor", "B0FieldSource", "B0FieldIdentifier", RECORD)


def save(
    image: File,
    output: Path,
    result: DenoiseResult,
    partners: dict[str, File],
    facts: FrameFacts,
    record: dict[str, Any],
    is_same_fit: bool,
    earlier_files: list[str],
    with_noise: bool,
) -> None:
    """Save as a plain run does, into a hidden folder, and give the files their BIDS names.

    What other segmentations left stays if it `is_same_fit` as theirs, and otherwise goes.
    """
    segmentation = partners["atlas_img"].name.segmentation if "atlas_img" in partners else {}
    paths, tables, sidecars = _paths(image.name, segmentation, output)
    folder = paths["image"].parent
    folder.mkdir(parents=True, exist_ok=True)
    m0 = m0_files(image, facts.m0_scan) if facts.m0_scan else {}
    copies = {output / path: content for path, content in m0.items()}
    possible = [*paths.values(), *tables.values(), *copies, *sidecars.values()]
    check_outputs(possible, [image.path, *record["settings"].values()])
    others = _of_other_segmentations(image.name, output, possible)
    # An earlier version may have named them otherwise.
    earlier = [folder / Path(name).name for name in earlier_files]
    with ExitStack() as cleanup:
        hidden = hidden_folder(folder)
        cleanup.callback(shutil.rmtree, hidden, ignore_errors=True)
        noise = hidden / "noise.nii.gz" if with_noise else None
        saved = result.save(hidden / "run.nii.gz", report=True, noise=noise)
        moves = {paths[kind]: path for kind, path in saved.items() if kind != "sidecar"}
        maps = [kind for kind in MAPS if kind in saved]
        texts = {tables[t, k]: text.encode() for t, text in facts.tables.items() for k in maps}
        texts |= copies
        kept = (*moves, *texts, *others * is_same_fit, *(sidecars[kind] for kind in maps))
        record["files"] = [path.name for path in kept]
        for kind in maps:
            fields = map_sidecar(kind, image, partners, facts.fields, record)
            texts[sidecars[kind]] = as_bytes(fields)
        # All of an earlier run goes, its sidecar first, so that two runs are never mixed.
        stale = [*reversed(possible), *[*others, *earlier] * (not is_same_fit)]
        with staged([*moves, *texts], remove=stale) as temporary:
            for path, written in moves.items():
                written.replace(temporary[path])
            for path, content in texts.items():
                temporary[path].write_bytes(content)


def _paths(name: Name, segmentation: dict[str, str], output: Path) -> tuple[dict[Any, Path], ...]:
    """Those of every kind of file, of the maps' frame tables, and of the maps' sidecars."""
    kinds = (*MAPS, *OTHER_OUTPUTS)
    names = {k: name.segmented(segmentation) if k in OF_THE_ATLAS else name for k in kinds}
    return (
        {kind: output / names[kind].output(kind) for kind in kinds},
        {(t, k): output / names[k].frame_table(t, k) for t in FRAME_TABLES for k in MAPS},
        {kind: output / sidecar_of(names[kind].output(kind)) for kind in MAPS},
    )


def _of_other_segmentations(name: Name, output: Path, own: list[Path]) -> list[Path]:
    tables = (output / name.folder).glob(f"*_{OTHER_OUTPUTS['regions']}")
    segmentations = [Name.parse(table.name).segmentation for table in tables]
    groups = (group for each in segmentations for group in _paths(name, each, output))
    return sorted({p for group in groups for p in group.values() if p not in own and p.exists()})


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
    entities, mask = image.name.entities, record["mask"]["source"]
    is_paired = "mask_img" in partners
    is_kept = kind == "image" and record["settings"]["outside"] == "keep"
    sidecar = {key: value for key, value in fields.items() if key not in _NOT_CARRIED} | {
        "Description": _DESCRIPTIONS[kind],
        "Sources": list(dict.fromkeys(file.uri for file in (image, *partners.values()))),
        "SkullStripped": fields.get("SkullStripped") is True
        or ((is_paired or mask == "mni152") and not is_kept),
    }
    if "space" in entities or "SpatialReference" in fields:
        reference = fields.get("SpatialReference")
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
