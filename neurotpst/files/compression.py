"""Writing a gzip file on several threads, which the standard library does on one."""

import struct
import zlib
from typing import BinaryIO

from neurotpst.runtime.compiled import in_parallel

# RFC 1952: deflate, no name and no time, so that the same content gives the same bytes.
_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x04\xff"
_LAST_BLOCK = b"\x03\x00"
_CHUNK_BYTES = 2**19
_CHUNKS_AT_ONCE = 32


class GzipWriter:
    """One gzip member in `file`, made of chunks that were deflated apart. `close` ends it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._checksum = 0
        self._length = 0
        file.write(_HEADER)

    def write(self, data: bytes | memoryview) -> None:
        """Append the bytes of `data`."""
        self._checksum = zlib.crc32(data, self._checksum)
        self._length = self._length + len(data)
        chunks = [data[at : at + _CHUNK_BYTES] for at in range(0, len(data), _CHUNK_BYTES)]
        for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
            self._file.writelines(in_parallel(_deflated, chunks[first : first + _CHUNKS_AT_ONCE]))

    def close(self) -> None:
        """Write the trailer. The file itself stays open."""
        self._file.write(_LAST_BLOCK + struct.pack("<II", self._checksum, self._length % 2**32))


def _deflated(chunk: bytes | memoryview) -> bytes:
    # Measured numbers do not repeat, so a search for more than runs of a byte would be wasted.
    compressor = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return compressor.compress(chunk) + compressor.flush(zlib.Z_SYNC_FLUSH)
