"""Summing many small symmetric matrices into the lower triangle of a sparse one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_parallel, in_place_kernel, spans
from neurotpst.runtime.lanes import Width, load, store
from neurotpst.runtime.scratch import scratch

_ROWS_AT_ONCE = 16_384
_WIDTH = (0,) * 16


class Blocks(NamedTuple):
    """Block b is the sum over r of ``weights[b, r] * tables[kinds[b], r]``, each table (n, n).

    A lattice needs only a few kinds, and the blocks themselves are never stored.
    """

    tables: Floats
    kinds: Ints
    weights: Floats


class _Incidence(NamedTuple):
    """For each row of the sum, the blocks that add to it, and its place in each."""

    members: Ints
    starts: Ints
    blocks: Ints
    places: Ints


class Assembler:
    """The pattern of a sum of blocks, which can then be filled many times.

    `members` holds, for each family of blocks, the (B, n) rows of the sum that they act on.
    Entries that are zero in the family's `couplings` are left out of the pattern. `starts` and
    `columns` are the lower triangle in CSR form, sorted, with the diagonal.
    """

    def __init__(self, members: Sequence[Ints], couplings: Sequence[Blocks], size: int) -> None:
        self.size = size
        linked = tuple(np.ascontiguousarray(blocks.tables.any(axis=1)) for blocks in couplings)
        kinds = tuple(blocks.kinds for blocks in couplings)
        self._families = tuple(
            in_parallel(
                lambda i: _incidence(members[i], linked[i], kinds[i], size), range(len(kinds))
            )
        )

        def pattern(span: tuple[int, int]) -> tuple[Ints, Ints]:
            room = sum(
                int(family.starts[span[1]] - family.starts[span[0]]) * family.members.shape[1]
                for family in self._families
            )
            columns, lengths = np.empty(room + 1, np.uint32), np.empty(span[1] - span[0], np.uint32)
            seen = np.zeros(size, dtype=bool)
            _list_columns(span, self._families, linked, kinds, seen, columns, lengths)
            return columns[: lengths.sum()].copy(), lengths

        edges = range(0, size, _ROWS_AT_ONCE)
        pieces = in_parallel(pattern, [(edge, min(edge + _ROWS_AT_ONCE, size)) for edge in edges])
        self.columns: Ints = np.concatenate([columns for columns, _ in pieces])
        self.starts: Ints = np.zeros(size + 1, dtype=np.uint32)
        np.cumsum(np.concatenate([lengths for _, lengths in pieces]), out=self.starts[1:])

    def values(self, families: Sequence[Blocks]) -> Floats:
        """The entries of the sum, in the precision of the weights. Later families may be absent."""
        values = np.zeros(len(self.columns), dtype=families[0].weights.dtype)
        for incidence, (tables, kinds, weights) in zip(self._families, families, strict=False):
            # Each row of a table is padded to whole vectors, with its terms side by side.
            padded = np.pad(tables, [(0, 0)] * 3 + [(0, -tables.shape[3] % len(_WIDTH))])
            terms = padded.reshape(*padded.shape[:3], -1, len(_WIDTH)).transpose(0, 2, 3, 1, 4)
            blocks = Blocks(np.ascontiguousarray(terms, values.dtype), kinds, weights)
            shared = incidence, blocks, self.starts, self.columns, values, _WIDTH
            in_parallel(
                _add_blocks, [(*span, np.zeros(self.size)) for span in spans(self.size)], *shared
            )
        return values

    def matrix(self, values: Floats) -> Any:
        """The lower triangle with these `values`, as a CSR array."""
        pattern = self.columns.view(np.int32), self.starts.view(np.int32)
        return sparse.csr_array((values, *pattern), shape=(self.size, self.size))


def _incidence(members: Ints, linked: Bools, kinds: Ints, size: int) -> _Incidence:
    members = np.ascontiguousarray(members, dtype=np.int32).view(np.uint32)
    acts = np.ascontiguousarray(np.diagonal(linked, axis1=1, axis2=2))
    starts = np.zeros(size + 2, dtype=np.uint32)
    blocks, places = np.empty(members.size, np.uint32), np.empty(members.size, np.uint16)
    _sort_by_row(members, acts, kinds, starts, blocks, places)
    return _Incidence(members, starts[:-1], blocks, places)


@in_place_kernel
def _sort_by_row(
    members: Ints, acts: Bools, kinds: Ints, starts: Ints, blocks: Ints, places: Ints
) -> None:
    for block in range(len(members)):
        for place in range(members.shape[1]):
            starts[members[block, place] + np.uint32(2)] += acts[kinds[block], place]
    for row in range(1, len(starts)):
        starts[row] += starts[row - 1]
    for block in range(len(members)):
        for place in range(members.shape[1]):
            if acts[kinds[block], place]:
                cursor = members[block, place] + np.uint32(1)
                blocks[starts[cursor]], places[starts[cursor]] = block, place
                starts[cursor] += 1


@in_place_kernel
def _list_columns(
    span: tuple[int, int],
    families: tuple[_Incidence, ...],
    linked: tuple[Bools, ...],
    kinds: tuple[Ints, ...],
    seen: Bools,
    columns: Ints,
    lengths: Ints,
) -> None:
    count = np.uint64(0)
    for row in range(span[0], span[1]):
        first = count
        for family in range(len(families)):
            members, starts, blocks, places = families[family]
            links, kind_of = linked[family], kinds[family]
            for item in range(starts[row], starts[row + 1]):
                block, place = blocks[item], places[item]
                kind = kind_of[block]
                for other in range(members.shape[1]):
                    # Without a branch: which way it would go cannot be predicted.
                    column = members[block, other]
                    is_new = links[kind, place, other] & (column <= row) & (not seen[column])
                    seen[column] |= is_new
                    columns[count] = column
                    count += np.uint64(is_new)
        for entry in range(np.int64(first), np.int64(count)):
            column, slot = columns[entry], entry
            seen[column] = False
            while slot > first and columns[slot - 1] > column:
                columns[slot] = columns[slot - 1]
                slot -= 1
            columns[slot] = column
        lengths[row - span[0]] = count - first


@in_place_kernel
def _add_blocks(
    part: tuple[int, int, Floats],
    family: _Incidence,
    blocks: Blocks,
    starts: Ints,
    columns: Ints,
    out: Floats,
    width: Width,
) -> None:
    members, firsts, owners, places = family
    terms, kinds, weights = blocks
    _, n_places, n_vectors, n_terms, _ = terms.shape
    first_row, stop, dense_row = part
    block_row = scratch((n_vectors * len(width),), out.dtype)
    for row in range(first_row, stop):
        for entry in range(starts[row], starts[row + 1]):
            dense_row[columns[entry]] = out[entry]
        for item in range(firsts[row], firsts[row + 1]):
            block = owners[item]
            for vector in range(n_vectors):
                first = ((kinds[block] * n_places + places[item]) * n_vectors + vector) * n_terms
                total = weights[block, 0] * load(terms, first, width)
                for term in range(1, n_terms):
                    total = total + weights[block, term] * load(terms, first + term, width)
                store(block_row, vector, total)
            for other in range(members.shape[1]):
                dense_row[members[block, other]] += block_row[other]
        for entry in range(starts[row], starts[row + 1]):
            out[entry] = dense_row[columns[entry]]
