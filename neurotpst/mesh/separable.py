"""Multiplying each axis of a volume by a banded matrix, as separable filters and resampling do.

BLAS would take three times as long, since a band is narrower than the blocks that it needs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_parallel, inner_kernel, kernel, spans
from neurotpst.runtime.lanes import WIDE, load_at, store_at, zeros

# Six rows by sixteen columns of a product fill the vector registers of most processors.
_ROWS = 6
_COLUMNS = len(WIDE)
# Fewer voxels than this are not worth a thread.
_VOXELS_FOR_A_THREAD = 50_000


def along_axes(volume: Floats | Bools, matrices: Sequence[Floats]) -> Floats:
    """Multiply each axis of a volume by its matrix.

    Parameters
    ----------
    volume : (x, y, z), finite
    matrices : (a, x), (b, y) and (c, z). Zeros on either side of a band cost nothing.

    Returns
    -------
    The float32 (a, b, c) product.
    """
    if volume[0].size < _COLUMNS:
        # The kernel reads whole rows of lanes from each plane.
        volume = np.pad(volume.astype(np.float32), [(0, 0), (0, 0), (0, _COLUMNS)])
    single = np.ascontiguousarray(volume, np.float32).view()
    # So that one compiled kernel serves.
    single.flags.writeable = False
    first = _padded(matrices[0], _ROWS)
    second = _padded(matrices[1], _ROWS)
    third = _padded(matrices[2], _COLUMNS)
    bands = _bands(first, _ROWS), _bands(second, _ROWS), _bands(third, _COLUMNS)
    factors = first, second, np.ascontiguousarray(third.T)
    result = np.empty([len(matrix) for matrix in matrices], np.float32)
    blocks = spans(len(bands[0]), 1 + _VOXELS_FOR_A_THREAD // (_ROWS * volume[0].size))
    in_parallel(_multiply, blocks, single, factors, bands, result)
    return result


def _padded(matrix: Floats, step: int) -> Floats:
    padded = np.zeros((-(-len(matrix) // step) * step, matrix.shape[1]), np.float32)
    padded[: len(matrix)] = matrix
    return padded


def _bands(matrix: Floats, step: int) -> Ints:
    """For each `step` rows, the start and the stop of the columns in which they are not 0."""
    is_used = (matrix != 0).reshape(-1, step, matrix.shape[1]).any(axis=1)
    stops = (matrix.shape[1] - is_used[:, ::-1].argmax(axis=1)) * is_used.any(axis=1)
    return np.column_stack([is_used.argmax(axis=1), stops])


@kernel
def _multiply(
    span: tuple[int, int],
    volume: Floats,
    factors: tuple[Floats, ...],
    bands: tuple[Ints, ...],
    result: Floats,
) -> None:
    """A few planes of the `result` at a time, so that all but the `volume` stays in the cache."""
    first, second, third = factors
    depth = volume.shape[2]
    plane = volume.shape[1] * depth
    line = -(-depth // _COLUMNS) * _COLUMNS
    new_line = third.shape[1]
    once = np.zeros(_ROWS * plane + _COLUMNS, np.float32)
    twice = np.empty((len(second), line), np.float32)
    thrice = np.empty((_ROWS, new_line), np.float32)
    for block in range(*span):
        for step in range(0, plane, _COLUMNS):
            at = min(step, plane - _COLUMNS)
            _product(first, block, bands[0], block, (volume, at, plane), (once, at, plane))
        for number in range(min(_ROWS, len(result) - _ROWS * block)):
            for rows in range(len(bands[1])):
                for at in range(0, depth, _COLUMNS):
                    source = once, number * plane + at, depth
                    target = twice, _ROWS * rows * line + at, line
                    _product(second, rows, bands[1], rows, source, target)
                for columns in range(len(bands[2])):
                    at = columns * _COLUMNS
                    _product(
                        twice,
                        rows,
                        bands[2],
                        columns,
                        (third, at, new_line),
                        (thrice, at, new_line),
                    )
                for row in range(min(_ROWS, result.shape[1] - _ROWS * rows)):
                    for k in range(np.uint64(result.shape[2])):
                        result[_ROWS * block + number, _ROWS * rows + row, k] = thrice[row, k]


@inner_kernel
def _product(
    left: Floats, block: int, bands: Ints, band: int, right: tuple[Any, ...], out: tuple[Any, ...]
) -> None:
    """A `block` of rows of `left` times some columns of `right`, summed over one of the `bands`.

    `right` and `out` are each an array, where its columns start, and how far apart its rows lie.
    """
    source, start, stride = right
    row = np.uint64(_ROWS * block)
    a = b = c = d = e = f = zeros(WIDE)
    for k in range(np.uint64(bands[band, 0]), np.uint64(bands[band, 1])):
        lanes = load_at(source, start + np.int64(k) * stride, WIDE)
        a = a + left[row, k] * lanes
        b = b + left[row + np.uint64(1), k] * lanes
        c = c + left[row + np.uint64(2), k] * lanes
        d = d + left[row + np.uint64(3), k] * lanes
        e = e + left[row + np.uint64(4), k] * lanes
        f = f + left[row + np.uint64(5), k] * lanes
    target, start, stride = out
    store_at(target, start, a)
    store_at(target, start + stride, b)
    store_at(target, start + 2 * stride, c)
    store_at(target, start + 3 * stride, d)
    store_at(target, start + 4 * stride, e)
    store_at(target, start + 5 * stride, f)
