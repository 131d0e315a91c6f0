"""The separate M0 scan of an ASL image, which its derivative needs to be whole."""

import gzip
from typing import Any

from neurotpst.bids.datasets import File
from neurotpst.bids.json_files import as_bytes
from neurotpst.bids.names import sidecar_of


def m0_scan(image: File) -> File | None:
    """The one beside the `image` that is intended for it, or else that has its entities."""
    dataset, name = image.dataset, image.name
    paths = sorted(image.path.parent.glob("sub-*_m0scan.nii*"))
    scans = [File(dataset, str(name.folder / path.name)) for path in paths]

    def is_intended(scan: File) -> bool:
        targets = dataset.sidecar(scan.name).get("IntendedFor", [])
        listed = targets if isinstance(targets, list) else [targets]
        return any(str(target).endswith(f"/{image.path.name}") for target in listed)

    alike = [scan for scan in scans if scan.name.without("desc") == name.without("desc")]
    return next(iter([*filter(is_intended, scans), *alike]), None)


def m0_files(image: File, scan: File) -> dict[str, bytes]:
    """The `scan` as it is and its sidecar, by their paths in the derivative of `image`."""
    content, path = scan.path.read_bytes(), image.name.output("m0scan")
    if scan.path.suffix != ".gz":
        content = gzip.compress(content, mtime=0)
    fields: dict[str, Any] = scan.dataset.sidecar(scan.name) | {
        "Description": "The M0 scan as it was. It was not denoised.",
        "Sources": [scan.uri],
        "IntendedFor": f"bids::{image.name.output('image')}",
    }
    return {path: content, sidecar_of(path): as_bytes({"SkullStripped": False} | fields)}
