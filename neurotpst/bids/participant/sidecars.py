"""The sidecars of the output images."""

from typing import Any

from neurotpst.bids.datasets import File
from neurotpst.bids.derivative import RECORD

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


def map_sidecar(
    kind: str,
    image: File,
    partners: dict[str, File],
    fields: dict[str, Any],
    record: dict[str, Any],
) -> dict[str, Any]:
    """The input's `fields`, with what BIDS asks of a derivative, for one kind of map.

    `partners` are the mask, guide and atlas that were found for it, by their settings' names.
    """
    entities, mask = image.name.entities, record["mask"]["source"]
    is_paired = "mask_img" in partners
    is_kept = kind == "image" and record["settings"]["outside"] == "keep"
    sidecar = {key: value for key, value in fields.items() if key not in _NOT_CARRIED} | {
        "Description": _DESCRIPTIONS[kind],
        "Sources": [file.uri for file in (image, *partners.values())],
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
