"""The kernels of conjugate gradients with a symmetric over-relaxation preconditioner.

The matrix is scaled to ωI + L + Lᵀ, and only L is stored. With t = (I + Lᵀ)⁻¹p and
s = (I + L)⁻¹(p + (ω − 2)t), the preconditioned product is t + s (Eisenstat's form), so one step
costs one pass up and one pass down L. Each kernel handles the rows of one `span`.

For threads, the unknowns are cut into slabs that do not touch each other, and the separators
between them come last. The cut depends on the problem alone, and so do the results.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.runtime.compiled import kernel
from neurotpst.runtime.lanes import Width, load, store, widen

OMEGA = 1.25
Span = tuple[int, int]
_SMALLEST_SLAB = 10_000


class Triangle(NamedTuple):
    """A lower triangle in CSR form: sorted unsigned columns, each row ending on its diagonal."""

    starts: Ints
    columns: Ints
    values: Floats


class SweepOrder(NamedTuple):
    """Each unknown's new `rank`, and (start, stop) spans of ranks that can run side by side."""

    rank: Ints
    slabs: list[tuple[int, int]]
    separators: list[tuple[int, int]]


def sweep_order(groups: Sequence[Ints], size: int) -> SweepOrder:
    """Order `size` unknowns, which are coupled within each row of each of the `groups`."""
    band = max(np.ptp(group.T.copy(), axis=0).max(initial=0) for group in groups)
    # A slab is two bands thick, so that no two separators have a neighbour in common.
    n_slabs = 2 ** int(np.log2(max(size / max(3 * band, _SMALLEST_SLAB), 1)))
    slab, within = np.divmod(np.arange(size), -(-(size + band) // n_slabs))
    piece = np.where(within >= within.max() + 1 - band * (n_slabs > 1), n_slabs + slab, slab)
    rank = np.empty(size, dtype=np.int32)
    rank[np.argsort(piece.astype(np.int16), kind="stable")] = np.arange(size)
    pieces = list(pairwise([0, *np.cumsum(np.bincount(piece)).tolist()]))
    return SweepOrder(rank, pieces[:n_slabs], pieces[n_slabs:])


@kernel
def scale_sum(
    span: Span, gram: Floats, penalty: Triangle, amount: float, scale: Floats, out: Floats
) -> None:
    """out = diag(scale) · (gram + amount · penalty) · diag(scale), all on the penalty's pattern."""
    starts, columns, values = penalty
    for row in range(span[0], span[1]):
        for entry in range(starts[row], starts[row + 1]):
            out[entry] = (gram[entry] + amount * values[entry]) * scale[row] * scale[columns[entry]]


@kernel
def solve_up(span: Span, lower: Triangle, t: Floats, width: Width) -> None:
    """t ← (I + Lᵀ)⁻¹ t."""
    starts, columns, values = lower
    for row in range(span[1] - 1, span[0] - 1, -1):
        solved = load(t, row, width)
        # Backwards like the rows, so that the processor sees one stream to fetch ahead.
        entry = np.uint64(starts[row + 1]) - np.uint64(1)
        while entry > starts[row]:
            entry -= np.uint64(1)
            column = columns[entry]
            store(t, column, load(t, column, width) - values[entry] * solved)


@kernel
def solve_down(
    span: Span, lower: Triangle, p: Floats, t: Floats, s: Floats, width: Width
) -> Floats:
    """s = (I + L)⁻¹ (p + (ω − 2) t). Returns the span's share of p · (s + t)."""
    starts, columns, values = lower
    out = np.zeros(len(width))
    total = load(out, 0, width)
    for row in range(span[0], span[1]):
        p_row = load(p, row, width)
        t_row = load(t, row, width)
        s_row = p_row + (OMEGA - 2) * t_row
        for entry in range(starts[row], starts[row + 1] - np.uint32(1)):
            s_row = s_row - values[entry] * load(s, columns[entry], width)
        store(s, row, s_row)
        total = total + widen(p_row * (s_row + t_row))
    store(out, 0, total)
    return out


@kernel
def advance(
    span: Span, alpha: Floats, t: Floats, s: Floats, x: Floats, r: Floats, width: Width
) -> Floats:
    """x += αt and r −= α(s + t). Returns the span's share of r · r."""
    out = np.zeros(len(width))
    step = load(alpha, 0, width)
    total = load(out, 0, width)
    for row in range(span[0], span[1]):
        move = step * load(t, row, width)
        residual = load(r, row, width) - move - step * load(s, row, width)
        store(x, row, load(x, row, width) + move)
        store(r, row, residual)
        total = total + widen(residual * residual)
    store(out, 0, total)
    return out


@kernel
def redirect(span: Span, beta: Floats, z: Floats, p: Floats, t: Floats, width: Width) -> None:
    """p ← z + βp, with a copy in t for the next pass up."""
    keep = load(beta, 0, width)
    for row in range(span[0], span[1]):
        direction = load(z, row, width) + keep * load(p, row, width)
        store(p, row, direction)
        store(t, row, direction)
