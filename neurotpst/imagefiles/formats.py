"""Opening the file formats, and saying why a file is none of them."""

import gzip
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.ecat import BLOCK_SIZE, EcatHeader, EcatImage
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from numpy.typing import NDArray

from neurotpst.errors import InputError
from neurotpst.imagefiles import minc
from neurotpst.runtime.extras import require

_READABLE = "NIfTI, Analyze, MGZ, MINC or ECAT 7"
_COPY_AGAIN = "Copy or convert it again."
_BEST_GZIP_RATIO = 1032


def open_image(path: Path, title: str) -> Any:
    """The nibabel image at `path`, with no voxel read yet. `title` starts each message."""
    with reading(title):
        if not path.exists():
            cause = "is a link to nothing" if path.is_symlink() else "does not exist"
            raise InputError(f"{title} {cause}. Check the path.")
        if _is_dicom(path):
            raise InputError(f"{title} is DICOM. Convert it to NIfTI first, with dcm2niix.")
        if not path.is_file():
            raise InputError(f"{title} is a folder or a device. Give a {_READABLE} file.")
        start = _first_bytes(path)
        if is_minc2 := start.startswith(b"\x89HDF") and path.suffix.lower() == ".mnc":
            require("h5py", "minc", f"{title} is MINC 2, which")
        if start.startswith(b"MATRIX7"):
            return _open_ecat(path, start)
        if path.suffix.lower() in (".mgz", ".mgh"):
            _refuse_mgh_intent(path, title)
        try:
            return nib.load(path)
        except (ImageFileError, FileNotFoundError):
            return _open_by_content(path, start, title)
        except ValueError as error:
            if not minc.is_refused_as_irregular(error):
                raise
            return minc.open_irregular(path, is_minc2, title)


def _refuse_mgh_intent(path: Path, title: str) -> None:
    """FreeSurfer puts an intent above the version's lowest byte, and nibabel calls that damage."""
    with ImageOpener(str(path)) as file:
        intent, version = divmod(int.from_bytes(file.read(4), "big"), 256)
    if version == 1 and 0 < intent < 256:
        raise InputError(
            f"{title} is marked with an intent, as recent FreeSurfer marks labels (format version "
            f"{256 * intent + 1}), which nibabel cannot read. Convert it to .nii.gz, with "
            "mri_convert."
        )


def _open_ecat(path: Path, start: bytes) -> Any:
    """nibabel does not find this format by itself, and follows a circular directory for ever."""
    link = np.dtype("i4").newbyteorder(EcatHeader(start[:BLOCK_SIZE]).endianness)
    block = 2
    seen = {2}
    while (block := int(np.fromfile(path, link, 2, offset=(block - 1) * BLOCK_SIZE)[1])) > 2:
        if block in seen:
            raise ValueError("its directory of frames is circular")
        seen.add(block)
    return EcatImage.from_file_map(_single_file(path, "header", "image"))


def _open_by_content(path: Path, start: bytes, title: str) -> Any:
    """A name such as scan.Nii.gz defeats nibabel's search, which goes by the suffix."""
    if start.startswith(b"\x1f\x8b") != (path.suffix.lower() == ".gz") and len(start) > 2:
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            start = file.read(len(start) + 540)
        if _nifti_class(start):
            raise InputError(f"{title} is NIfTI under the wrong suffix. Add or remove the .gz.")
    elif path.suffix.lower() == ".gz":
        with gzip.open(path) as file:
            start = file.read(540)
    if kind := _nifti_class(start):
        return kind.from_file_map(_single_file(path, "image"))
    if not start:
        raise InputError(f"{title} is an empty file. {_COPY_AGAIN}")
    if path.suffix.lower() == ".img":
        raise InputError(f"{title} has no readable .hdr file beside it. Keep the two together.")
    raise InputError(f"{title} is not an image, or its header is damaged. Give a {_READABLE} file.")


def _nifti_class(start: bytes) -> Any:
    if start[344:348] == b"n+1\0":
        return nib.Nifti1Image
    return nib.Nifti2Image if start[4:8] == b"n+2\0" else None


def _single_file(path: Path, *parts: str) -> dict[str, Any]:
    return dict.fromkeys(parts, nib.FileHolder(str(path)))


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(540)


def _is_dicom(path: Path) -> bool:
    files = islice(path.rglob("*"), 200) if path.is_dir() else [path]
    return any(
        file.suffix.lower() in (".dcm", ".ima") or _first_bytes(file)[128:132] == b"DICM"
        for file in files
        if file.is_file()
    )


@contextmanager
def reading(title: str) -> Iterator[None]:
    """Turn a reader's failure into bad input. A damaged file can raise nearly any exception."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{title} may not be read. Check its permissions.") from error
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{title} is cut short or damaged ({cause}). {_COPY_AGAIN}") from error


def files_of(img: Any) -> list[Path]:
    """The files that an image was read from: both of a pair, and none if it is in memory."""
    names = (holder.filename for holder in img.file_map.values())
    return [Path(name) for name in dict.fromkeys(names) if name and Path(name).exists()]


def check_voxels_present(img: Any, title: str) -> None:
    """Refuse a file too short for what its header claims, without reading it."""
    proxy = img.dataobj
    if not _is_plain_file(proxy):
        return
    path = Path(proxy.file_like)
    if not path.exists():
        raise InputError(f"{title} is a header without its voxels. Put {path.name} beside it.")
    needed = proxy.offset + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    ratios = {".gz": _BEST_GZIP_RATIO, ".mgz": _BEST_GZIP_RATIO, ".bz2": needed, ".zst": needed}
    if path.stat().st_size * ratios.get(path.suffix.lower(), 1) < needed:
        raise InputError(
            f"{title} is cut short: its header describes {needed:,} bytes, and the file has "
            f"{path.stat().st_size:,}. {_COPY_AGAIN}"
        )


def has_unknown_sides(img: Any) -> bool:
    """Whether it is ECAT that does not say how the patient lay. Codes 0 to 7 say it."""
    return isinstance(img, EcatImage) and img.header["patient_orientation"] not in range(8)


def frames_last_shape(img: Any) -> tuple[int, ...]:
    """The image's shape with the frames on the fourth axis."""
    shape = [int(length) for length in img.shape]
    if len(shape) == 4:
        shape.append(shape.pop(_frame_axis(img)))
    return tuple(shape)


def frame_time(img: Any) -> float:
    """Seconds between frames in a format other than NIfTI; 1 where it does not say."""
    # nibabel does not give MINC's time step, and ECAT's frames have no one duration.
    if len(img.shape) != 4 or not isinstance(img, nib.MGHImage | nib.AnalyzeImage):
        return 1.0
    header: Any = img.header
    return float(header.get_zooms()[3]) / (1000 if isinstance(img, nib.MGHImage) else 1)


def read_volumes(img: Any, shape: tuple[int, ...], n_frames: int) -> Iterator[NDArray[Any]]:
    """Stream the frames as stored, each of (x, y, z) `shape`, with their scaling applied."""
    for volume in _scaled_volumes(img, shape, n_frames):
        yield _as_meant(volume, img.dataobj, n_frames)


def _as_meant(volume: NDArray[Any], proxy: Any, n_frames: int) -> NDArray[Any]:
    """Integers with a slope and an intercept miss zero, and labels, by up to half a step."""
    is_scaled = isinstance(proxy, ArrayProxy) and (proxy.slope, proxy.inter) != (1, 0)
    if not (is_scaled and proxy.dtype.kind in "iu"):
        return volume
    step = abs(float(proxy.slope))
    # The slope and the intercept are themselves rounded to single precision.
    reach = step / 2 + 4 * float(np.finfo(np.float32).eps) * abs(float(proxy.inter))
    if n_frames == 1 and reach < 0.5 and np.abs(volume - (whole := np.rint(volume))).max() <= reach:
        return np.asarray(whole)
    return np.where(np.abs(volume) <= reach, 0, volume) if proxy.inter else volume


def _scaled_volumes(img: Any, shape: tuple[int, ...], n_frames: int) -> Iterator[NDArray[Any]]:
    if _is_plain_file(img.dataobj):
        yield from _stream(img.dataobj, shape, n_frames)
    elif len(img.shape) < 4:
        yield np.asarray(img.dataobj).reshape(shape)
    else:
        for frame in range(n_frames):
            index = (*[slice(None)] * _frame_axis(img), frame)
            yield np.asarray(img.dataobj[index]).reshape(shape)


def _frame_axis(img: Any) -> int:
    """MINC names its axes and may store them in any order. nibabel has no public way to ask."""
    names = getattr(getattr(img.dataobj, "minc_file", None), "_dim_names", ())
    return next((axis for axis, name in enumerate(names) if not name.endswith("space")), 3)


def _is_plain_file(proxy: Any) -> bool:
    return (
        type(proxy) is ArrayProxy
        and proxy.order == "F"
        and isinstance(proxy.file_like, str | os.PathLike)
    )


def _stream(proxy: Any, shape: tuple[int, ...], n_frames: int) -> Iterator[NDArray[Any]]:
    """One pass: slicing the proxy would unpack a .gz from its start for each frame."""
    n_bytes = math.prod(shape) * proxy.dtype.itemsize
    scaled = (proxy.slope, proxy.inter) != (1, 0)
    with ImageOpener(proxy.file_like) as file:
        file.seek(proxy.offset)
        for frame in range(n_frames):
            block = file.read(n_bytes)
            if len(block) < n_bytes:
                raise EOFError(f"it ends within frame {frame + 1} of {n_frames}")
            # gzip checks its CRC only at the end of the file.
            while frame == n_frames - 1 and file.read(1 << 16):
                pass
            volume = np.frombuffer(block, proxy.dtype).reshape(shape, order="F")
            yield volume.astype(float) * float(proxy.slope) + proxy.inter if scaled else volume
