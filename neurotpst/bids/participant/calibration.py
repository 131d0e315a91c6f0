"""The separate M0 scan of an ASL image, which its derivative needs to be whole."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from neurotpst.bids.datasets import File
from neurotpst.imagefiles.scan import load_scan
from neurotpst.metadata.sidecar import carried


def m0_scan(image: File) -> File | None:
    """The one beside the `image` that is most like it, of any that are intended for it."""
    dataset = image.dataset
    name = image.name
    paths = sorted(image.path.parent.glob("sub-*_m0scan.nii*"))
    scans = [File(dataset, str(name.folder / path.name)) for path in paths]

    def likeness(scan: File) -> tuple[int, int]:
        ours = name.without("desc").items()
        theirs = scan.name.without("desc").items()
        return len(ours & theirs), -len(theirs - ours)

    intended = [
        scan
        for scan in scans
        if any(target.endswith(f"/{image.path.name}") for target in _targets(scan))
    ]
    alike = [scan for scan in scans if scan.name.without("desc") == name.without("desc")]
    return max(intended or alike, key=likeness, default=None)


def _targets(scan: File) -> list[str]:
    targets = scan.dataset.sidecar(scan.name).get("IntendedFor", [])
    return list(map(str, targets if isinstance(targets, list) else [targets]))


def copy_m0(image: File, scan: File, copy: Path) -> tuple[str, dict[str, Any]]:
    """Write the `scan`'s values to `copy`. Return its path in the derivative, and its fields.

    It takes the image's name, but keeps its own direction of phase encoding if it serves no other.
    """
    name = image.name
    direction = scan.name.entities.get("dir")
    if direction and "dir" in name.entities and len(_targets(scan)) == 1:
        name = replace(name, entities=name.entities | {"dir": direction})
    # Not the file itself, whose header may name a person.
    loaded = load_scan(scan.path, "M0 scan")
    loaded.layout.write(copy, loaded.frames())
    fields = carried(scan.dataset.sidecar(scan.name)) | {
        "Description": "The M0 scan as it was. It was not denoised.",
        "Sources": [scan.uri],
        "IntendedFor": f"bids::{image.name.output('image')}",
    }
    return name.output("m0scan"), {"SkullStripped": False} | fields
