"""How an image lies in its file, and the way between that and the canonical orientation.

All work is done with the voxel axes nearest to right, anterior and superior, so that the result
does not depend on the order in which a converter stored them.
"""

import io
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import nibabel as nib
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, ornt_transform
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError
from numpy.typing import DTypeLike, NDArray

from neurotpst.arrays import Floats, Ints
from neurotpst.errors import InputError
from neurotpst.files.compression import GzipWriter
from neurotpst.mesh.grid import Grid
from neurotpst.runtime.compiled import in_parallel

# What stays true of a smoothed image. Scaling, display range, intent and extensions do not, and
# free text may name a person.
_GEOMETRY_AND_TIMING = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("toffset", "dim_info", "slice_start", "slice_end", "slice_code", "slice_duration"),
)
# The header's description of an image that must not be corrected again.
CORRECTED = b"neurotpst: corrected for partial volume"
_MILLIMETRES_BY_UNIT_CODE = {1: 1000.0, 3: 0.001}
_RAS = np.array([[0, 1], [1, 1], [2, 1]])
_LONGEST_NIFTI1_AXIS = 32767


@dataclass(frozen=True, eq=False)
class Layout:
    """A clean NIfTI `header`, and the (4, 4) `affine` that it holds rounded, in its own units."""

    header: Any
    affine: Floats

    @classmethod
    def of(cls, img: Any, shape: tuple[int, ...], frame_time: float = 1.0) -> Self:
        """The layout of a nibabel image of `shape`, frames last; other formats get a new header."""
        source = img.header
        wide = isinstance(source, nib.Nifti2Header) or max(shape) > _LONGEST_NIFTI1_AXIS
        header = nib.Nifti2Header() if wide else nib.Nifti1Header()
        header.set_data_shape(shape)
        if isinstance(source, nib.Nifti1Header):
            for name in _GEOMETRY_AND_TIMING:
                header[name] = source[name]
            if img.affine is None or np.allclose(img.affine, header.get_best_affine()):
                return cls(header, header.get_best_affine() if img.affine is None else img.affine)
        else:
            header.set_xyzt_units("mm", "sec")
            header["pixdim"][4] = frame_time
        header.set_sform(img.affine, code="aligned")
        header.set_qform(img.affine, code="unknown")
        return cls(header, img.affine)

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        """Undo `to_bytes`."""
        is_wide = len(stored) == nib.Nifti2Header.sizeof_hdr
        kind: Any = nib.Nifti2Header if is_wide else nib.Nifti1Header
        try:
            header = kind(stored, check=False)
            affine = header.get_best_affine()
            if min(header.get_data_shape()) < 1 or not is_invertible(affine):
                raise ValueError("it describes no grid")
            clean = cls.of(SimpleNamespace(header=header, affine=None), header.get_data_shape())
        except (HeaderDataError, WrapStructError, ValueError) as error:
            raise InputError(f"The stored image header is damaged ({error}).") from error
        return clean

    def to_bytes(self) -> bytes:
        """The header, for a stored spline."""
        return bytes(self.header.binaryblock)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in the file, frames last."""
        return tuple(int(length) for length in self.header.get_data_shape())

    @cached_property
    def stored_grid(self) -> Grid:
        """The grid in the file's own axis order, in mm."""
        affine = np.array(self.header.get_best_affine(), dtype=np.float64)
        affine[:3] *= _MILLIMETRES_BY_UNIT_CODE.get(int(self.header["xyzt_units"]) % 8, 1.0)
        return Grid((*self.shape, 1, 1)[:3], affine)

    @cached_property
    def grid(self) -> Grid:
        """The grid in the canonical orientation, in mm."""
        stored = self.stored_grid
        affine = stored.affine @ inv_ornt_aff(self._orientation, stored.shape)
        return Grid(tuple(stored.shape[axis] for axis in self.axes), affine)

    @property
    def axes(self) -> tuple[int, ...]:
        """For each canonical axis, the stored axis."""
        return tuple(int(axis) for axis in np.argsort(self._orientation[:, 0]))

    def to_canonical(self, stored: NDArray[Any]) -> NDArray[Any]:
        """A view of (x, y, z[, frames]) data from the file, in the canonical orientation."""
        return np.asarray(apply_orientation(stored, self._orientation))

    def to_stored(self, canonical: NDArray[Any]) -> NDArray[Any]:
        """Undo `to_canonical`."""
        return np.asarray(apply_orientation(canonical, ornt_transform(_RAS, self._orientation)))

    def with_frames(self, n_frames: int | None) -> Self:
        """The same grid with this many frames; None is a single volume with no fourth axis."""
        header = self.header.copy()
        header.set_data_shape(self.shape[:3] if n_frames is None else (*self.shape[:3], n_frames))
        header["pixdim"] = self.header["pixdim"]
        return type(self)(header, self.affine)

    def marked_as_corrected(self) -> Self:
        """The same, for an image that is corrected for partial volume."""
        header = self.header.copy()
        header["descrip"] = CORRECTED
        return type(self)(header, self.affine)

    def image(self, canonical: NDArray[Any], dtype: DTypeLike = np.float32) -> nib.Nifti1Image:
        """A NIfTI image on the input's grid and header, from canonical (x, y, z[, frames]) data."""
        data = self.to_stored(canonical.astype(dtype, copy=False))
        if data.size == np.prod(self.shape):
            data = data.reshape(self.shape)
        is_wide = isinstance(self.header, nib.Nifti2Header)
        kind: Any = nib.Nifti2Image if is_wide else nib.Nifti1Image
        img: nib.Nifti1Image = kind(data, self.affine.copy(), self.header, dtype=np.dtype(dtype))
        return img

    def write(
        self, path: Path, volumes: Iterable[NDArray[Any]], dtype: DTypeLike = np.float32
    ) -> None:
        """Stream one canonical volume a frame to a .nii or .nii.gz file."""
        header = self.header.copy()
        header.set_data_dtype(dtype)
        header.set_slope_inter(1, 0)
        with ExitStack() as stack:
            file: Any = stack.enter_context(path.open("wb"))
            if path.suffix.lower() == ".gz":
                file = stack.enter_context(closing(GzipWriter(file)))
            header.write_to(start := io.BytesIO())
            file.write(start.getvalue())
            for volume in volumes:
                stored = in_c_order(self.to_stored(volume).T, header.get_data_dtype())
                file.write(stored.data.cast("B"))

    @cached_property
    def _orientation(self) -> Ints:
        """nibabel's (3, 2) orientation, with ties at 45° broken alike for every stored order."""
        directions = self.stored_grid.affine[:3, :3] / self.stored_grid.voxel_size

        def closeness(order: tuple[int, ...]) -> tuple[float, ...]:
            turned = directions[:, order] * np.sign(directions[(0, 1, 2), order])
            return tuple(np.round([np.trace(turned), *turned.ravel()], 4))

        world_axes = np.argsort(max(permutations(range(3)), key=closeness))
        signs = np.where(directions[world_axes, (0, 1, 2)] < 0, -1, 1)
        return np.column_stack([world_axes, signs])


def in_c_order(volume: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    """Return a C-ordered copy. A few planes at a time stay in the cache while their axes swap."""
    copy = np.empty(volume.shape, dtype)
    # The axis that is the quickest in neither array.
    axis = 0 if np.argmin(np.abs(volume.strides)) == 1 else 1
    source = volume.swapaxes(0, axis)
    target = copy.swapaxes(0, axis)

    def fill(first: int) -> None:
        with np.errstate(invalid="ignore"):  # A signalling NaN is a NaN like any other.
            target[first : first + 2] = source[first : first + 2]

    in_parallel(fill, range(0, len(source), 2))
    return copy


def is_invertible(affine: Floats) -> bool:
    """Whether a (4, 4) affine gives voxels a volume."""
    return bool(np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e6)
