"""Reading the arrays of an untrusted ``.npz``. `numpy.load` allocates whatever a header claims."""

import math
import warnings
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from neurotpst.runtime.machine import check_memory

# Deflate cannot pack tighter than this.
TIGHTEST_PACKING = 1032
_CHUNK_BYTES = 1 << 22

Shape = tuple[int | range, ...]


class Archive:
    """The arrays in an open zip file of `n_bytes`. Whatever is wrong raises `ValueError`."""

    def __init__(self, zipped: zipfile.ZipFile, n_bytes: int) -> None:
        self._zipped = zipped
        self._n_bytes = n_bytes

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zipped.namelist()

    def read(
        self, name: str, kinds: str, *shapes: Shape, packing: int = TIGHTEST_PACKING
    ) -> NDArray[Any]:
        """The array `name`, if its dtype is of one of `kinds` and it has one of `shapes`.

        An axis is given as its length, or as the range of its lengths. An array that unpacks to
        more than `packing` times its stored size is refused.
        """
        if name not in self:
            raise ValueError(f"it has no {name}")
        entry = self._zipped.getinfo(f"{name}.npy")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is packed by an unknown method")
        if entry.file_size > packing * min(entry.compress_size, self._n_bytes):
            raise ValueError(f"{name} claims {entry.file_size:,} bytes, more than it can hold")
        with self._zipped.open(entry) as file:
            shape, fortran_order, dtype = _header(file, name)
            if dtype.kind not in kinds or not 0 < dtype.itemsize <= (128 if kinds == "U" else 8):
                raise ValueError(f"{name} has the type {dtype}")
            if not any(_fits(shape, allowed) for allowed in shapes):
                raise ValueError(f"{name} has the shape {shape}")
            size = math.prod(shape) * dtype.itemsize
            if file.tell() + size != entry.file_size:
                raise ValueError(f"{name} does not hold the {shape} values that it claims")
            check_memory(2 * size, f"Its array {name}", "Read it on a larger machine.")
            content = bytearray()
            while chunk := file.read(_CHUNK_BYTES):
                content += chunk
        array = np.frombuffer(content, dtype).reshape(shape, order="F" if fortran_order else "C")
        return np.asarray(array, dtype=dtype.newbyteorder("="), order="C")


def _header(file: Any, name: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    # Later versions of .npy may declare a header of gigabytes, and no array here needs them.
    if npy.read_magic(file) != (1, 0):
        raise ValueError(f"{name} is not in version 1.0 of the .npy format")
    try:
        with warnings.catch_warnings(action="error"):
            return npy.read_array_header_1_0(file)
    except Exception as error:  # The header is Python text, and fails in all of a parser's ways.
        raise ValueError(f"the header of {name} cannot be read") from error


def _fits(shape: tuple[int, ...], allowed: Shape) -> bool:
    return len(shape) == len(allowed) and all(
        length in lengths if isinstance(lengths, range) else length == lengths
        for length, lengths in zip(shape, allowed, strict=True)
    )
