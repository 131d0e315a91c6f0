"""A gzip file that is written on several threads is one ordinary member."""

import io
import zlib

import numpy as np
import pytest

from neurotpst.files.compression import GzipWriter
from neurotpst.runtime.compiled import threads


@pytest.mark.parametrize("size", [0, 10, 3_000_001])
def test_any_reader_gets_the_bytes_back_and_the_threads_do_not_matter(size):
    data, files = np.random.default_rng(0).integers(9, size=size, dtype="u1").tobytes(), []
    for count in (1, 2):
        with threads(count):
            writer = GzipWriter(file := io.BytesIO())
            writer.write(b"head")
            writer.write(memoryview(data))
            writer.close()
        files.append(file.getvalue())
    reader = zlib.decompressobj(wbits=31)
    assert reader.decompress(files[0]) == b"head" + data
    assert (reader.eof, reader.unused_data, files[1]) == (True, b"", files[0])
