"""Loading a volume or a series, however it was saved."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import FileBasedImage
from nibabel.spatialimages import SpatialImage

from neurotpst.arrays import Floats, mean_volume
from neurotpst.errors import InputError
from neurotpst.files.atomic import StrPath
from neurotpst.imagefiles import formats
from neurotpst.imagefiles.layout import CORRECTED, Layout, in_c_order, is_invertible
from neurotpst.mesh.grid import Grid
from neurotpst.runtime import limits
from neurotpst.runtime.machine import check_memory
from neurotpst.runtime.messages import note, warn

# `nibabel.load` is declared to return this class, so a narrower one would fail a user's type check.
ImageLike = StrPath | FileBasedImage
ScanLike = ImageLike | Sequence[ImageLike]

# Grids are the same if no voxel centre is further off than this share of a voxel.
ROUNDING = 0.02
# The peak of reading a volume and finding its mask.
_BYTES_PER_VOXEL = 65


@dataclass(frozen=True, eq=False)
class _Part:
    """One nibabel image of a scan. `stamps` are its files' sizes and times when it was opened."""

    img: Any
    layout: Layout
    title: str
    stamps: dict[Path, tuple[int, int]]

    def frames(self) -> Iterator[Floats]:
        if nib.is_proxy(self.img.dataobj) and _stamps(self.img) != self.stamps:
            raise InputError(f"{self.title} has changed or gone since it was opened. Run again.")
        shape = self.layout.stored_grid.shape
        n_frames = math.prod(self.layout.shape[3:])
        with formats.reading(self.title):
            for volume in formats.read_volumes(self.img, shape, n_frames):
                yield in_c_order(self.layout.to_canonical(volume), np.float64)


@dataclass(frozen=True, eq=False)
class Scan:
    """A checked image whose voxels are read on demand.

    `name` is its file's path, and `role` what it is for, such as "mask". `is_placed` is False if
    its header does not say how it lies in the world.
    """

    name: str
    role: str
    layout: Layout
    is_placed: bool
    _parts: tuple[_Part, ...]
    _volume: Floats | None = None

    @property
    def title(self) -> str:
        """How a message about it starts."""
        return f"The {self.role} {self.name}"

    @property
    def grid(self) -> Grid:
        """Its grid in the canonical orientation, in mm."""
        return self.layout.grid

    @property
    def axes(self) -> tuple[int, ...]:
        """For each canonical axis, the stored axis."""
        return self.layout.axes

    @property
    def n_frames(self) -> int:
        """1 for a single volume."""
        return math.prod(self.layout.shape[3:])

    @property
    def is_series(self) -> bool:
        """Whether it has more than one frame."""
        return self.n_frames > 1

    @property
    def paths(self) -> list[Path]:
        """The files that it comes from."""
        return [path for part in self._parts for path in part.stamps]

    @property
    def is_corrected(self) -> bool:
        """Whether its header bears the mark of a correction for partial volume."""
        headers = (part.img.header for part in self._parts)
        return any(isinstance(h, nib.Nifti1Header) and h["descrip"] == CORRECTED for h in headers)

    def frames(self) -> Iterator[Floats]:
        """Stream float64 arrays of the grid's shape, in the canonical orientation."""
        if self._volume is not None:
            yield self._volume
            return
        for part in self._parts:
            yield from part.frames()

    def held(self) -> "Scan":
        """The same, but a single volume is read now and only once, and is then read-only."""
        return self if self.is_series else self._holding(self.volume())

    def as_volume(self, volume: Floats) -> "Scan":
        """The same grid and files, with one canonical `volume` in place of the frames."""
        return replace(self, layout=self.layout.with_frames(None))._holding(volume)

    def _holding(self, volume: Floats) -> "Scan":
        volume.flags.writeable = False
        return replace(self, _volume=volume)

    @cached_property
    def mean(self) -> Floats:
        """Each voxel's mean over the frames in which it is finite, or the only frame."""
        return mean_volume(self.frames()) if self.is_series else self.volume()

    def volume(self) -> Floats:
        """The only frame. A series is refused."""
        if self.is_series:
            raise InputError(f"{self.title} has {self.n_frames} frames. Give a single volume.")
        (volume,) = self.frames()
        return volume


def load_scan(source: ScanLike, role: str = "image") -> Scan:
    """Open and check a path, a nibabel image, or a list of 3D ones, which is a series."""
    if isinstance(source, list | tuple):
        return _join([load_scan(item, role) for item in source], role)
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        img = formats.open_image(Path(os.path.expanduser(name)).absolute(), f"The {role} {name}")  # noqa: PTH111
    elif isinstance(source, FileBasedImage):
        name = source.get_filename() or "(in memory)"
        img = source
    else:
        raise InputError(
            f"The {role} must be a path or a nibabel image; got a {type(source).__name__}. "
            "An array needs its affine: nibabel.Nifti1Image(array, affine)."
        )
    title = f"The {role} {name}"
    with formats.reading(title):
        layout = _checked_layout(img, title)
        part = _Part(img, layout, title, _stamps(img))
    scan = Scan(name, role, layout, _is_placed(img, layout), (part,))
    if not scan.is_placed:
        size = " × ".join(f"{edge:.4g}" for edge in layout.stored_grid.voxel_size)
        note(f"{title} has no qform or sform. Voxels of {size} mm in LAS order were assumed.")
    if formats.has_unknown_sides(img):
        warn(
            f"{title} does not say how the patient lay, so left and right are unknown, and it may "
            "be mirrored against a converted copy. Check the sides, or convert it with PET2BIDS."
        )
    return scan


def same_grid(first: Grid, second: Grid) -> bool:
    """Whether two grids differ by no more than rounding."""
    if first.shape != second.shape:
        return False
    corners = np.array(list(product(*((0, max(length - 1, 1)) for length in first.shape))))
    return bool(np.abs(second.to_indices(first.to_world(corners)) - corners).max() <= ROUNDING)


def _join(scans: Sequence[Scan], role: str) -> Scan:
    if not 0 < len(scans) <= limits.MAX_FRAMES:
        raise InputError(
            f"The {role} is a list of {len(scans):,} images. Give 1 to {limits.MAX_FRAMES:,}."
        )
    first = scans[0]
    for number, scan in enumerate(scans, start=1):
        if scan.is_series or not same_grid(first.grid, scan.grid):
            raise InputError(
                f"{scan.title}, number {number} in the list, is not a single volume on the grid of "
                "the first. Resample the list to one grid."
            )
    parts = tuple(part for scan in scans for part in scan._parts)
    layout = Layout(first.layout.header.copy(), first.layout.affine)
    layout.header["dim"][:5] = (4, *first.layout.stored_grid.shape, len(scans))
    return replace(first, name=f"{first.name} (first of {len(scans)})", layout=layout, _parts=parts)


def _checked_layout(img: Any, title: str) -> Layout:
    if not isinstance(img, SpatialImage):
        kind = "CIFTI" if isinstance(img, nib.Cifti2Image) else "GIFTI"
        raise InputError(f"{title} holds {kind} data, not a volume. Give the volume it came from.")
    _check_data_type(img, title)
    shape = _checked_shape(formats.frames_last_shape(img), title)
    formats.check_voxels_present(img, title)
    n_bytes = _BYTES_PER_VOXEL * math.prod(shape[:3])
    check_memory(n_bytes, f"{title} alone", "Crop or downsample it.")
    if img.affine is None and not isinstance(img.header, nib.Nifti1Header):
        img = nib.Nifti1Image.from_image(img)
    if not is_invertible(img.header.get_best_affine() if img.affine is None else img.affine):
        raise InputError(
            f"{title} has a singular affine, so its voxels have no place in the world. "
            "Repair its sform or qform, or convert it again."
        )
    return Layout.of(img, shape, formats.frame_time(img))


def _check_data_type(img: Any, title: str) -> None:
    dtype = np.dtype(getattr(img.dataobj, "dtype", float))
    if dtype.kind == "c":
        raise InputError(f"{title} holds complex numbers. Save its magnitude or its real part.")
    if dtype.kind not in "biuf":
        raise InputError(f"{title} holds colours (RGB), not intensities. Save one channel.")


def _checked_shape(shape: tuple[int, ...], title: str) -> tuple[int, ...]:
    size = " × ".join(map(str, shape))
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"{title} has the shape ({size}), which is no volume. Convert it again.")
    if math.prod(shape[4:]) > 1:
        raise InputError(
            f"{title} has {len(shape)} dimensions ({size}). Split it into 3D volumes or 4D series."
        )
    if math.prod(shape[:3]) > limits.MAX_GRID_VOXELS:
        raise InputError(
            f"{title} is too large: {size} voxels, and the limit is {limits.MAX_GRID_VOXELS:,} a "
            "volume. Crop or downsample it."
        )
    if math.prod(shape[3:]) > limits.MAX_FRAMES:
        raise InputError(
            f"{title} has {shape[3]:,} frames, and the limit is {limits.MAX_FRAMES:,}. Split it."
        )
    return shape[:4]


def _is_placed(img: Any, layout: Layout) -> bool:
    if isinstance(img, nib.AnalyzeImage) and not isinstance(img, nib.Nifti1Pair):
        # Analyze has no orientation, unless SPM left a .mat file beside it.
        return img.affine is not None and not np.allclose(img.affine, img.header.get_base_affine())
    return bool(layout.header["sform_code"] or layout.header["qform_code"])


def _stamps(img: Any) -> dict[Path, tuple[int, int]]:
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in formats.files_of(img)}
