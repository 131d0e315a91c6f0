"""Summing many small symmetric matrices into the lower triangle of a sparse one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.compiled import in_parallel, kernel, spans
from neurotpst.runtime.lanes import WIDE, load, store
from neurotpst.spline.bernstein import n_basis

_ROWS_AT_ONCE = 16_384
# The peak of assembling and solving, for each entry of a tetrahedron's block.
_BYTES_PER_ENTRY = 16


def bytes_of_a_matrix(mesh: Mesh, degree: int) -> float:
    """Return the memory that a soft spline of this `degree` takes to be fitted on the `mesh`."""
    return float(_BYTES_PER_ENTRY * len(mesh.tetrahedra) * n_basis(degree) ** 2)


class Blocks(NamedTuple):
    """Block b is the sum over r of ``weights[b, r] * tables[kinds[b], r]``, each table (n, n).

    A lattice needs only a few kinds, and the blocks themselves are never stored.
    """

    tables: Floats
    kinds: Ints
    weights: Floats


class Assembler:
    """The pattern of a sum of blocks, which can then be filled many times.

    `members` holds, for each family of blocks, the (B, n) rows of the sum that they act on. A row
    that is zero in the family's `couplings` is left out of the pattern. `starts` and `columns` are
    the lower triangle in CSR form, sorted, with the diagonal.
    """

    def __init__(self, members: Sequence[Ints], couplings: Sequence[Blocks], size: int) -> None:
        self.size = size
        self._members = [np.ascontiguousarray(m, np.uint32) for m in members]
        families = list(zip(self._members, couplings, strict=True))
        self._by_row = in_parallel(lambda pair: _places(pair[0], pair[1], size).tocsc(), families)
        links = tuple(
            (rows, _acts(blocks), blocks.kinds.astype(np.int32), by_row.indptr, by_row.indices)
            for (rows, blocks), by_row in zip(families, self._by_row, strict=True)
        )
        # The upper triangle, whose transpose comes out sorted.
        chunks = [(row, min(row + _ROWS_AT_ONCE, size)) for row in range(0, size, _ROWS_AT_ONCE)]
        counts, columns = zip(*in_parallel(_linked, chunks, links, size), strict=True)
        starts = np.r_[0, np.cumsum(np.concatenate(counts))].astype(np.int32)
        entries = np.ones(starts[-1], bool), np.concatenate(columns), starts
        del columns
        lower = sparse.csr_array(entries, (size, size)).tocsc()
        self.starts = lower.indptr.astype(np.uint32)
        self.columns = lower.indices.astype(np.int32, copy=False).view(np.uint32)

    def values(self, families: Sequence[Blocks]) -> Floats:
        """The entries of the sum, in the precision of the weights. Later families may be absent."""
        values = np.zeros(len(self.columns), dtype=families[0].weights.dtype)
        for members, by_row, (tables, kinds, weights) in zip(
            self._members, self._by_row, families, strict=False
        ):
            # Each row of a table is padded to whole vectors, with its terms side by side.
            padded = np.pad(tables, [(0, 0)] * 3 + [(0, -tables.shape[3] % len(WIDE))])
            terms = np.stack(np.split(padded, padded.shape[3] // len(WIDE), axis=3), axis=3)
            terms = terms.transpose(0, 2, 3, 1, 4)
            blocks = Blocks(np.ascontiguousarray(terms, values.dtype), kinds, weights)
            family = members, by_row.indptr, by_row.indices, by_row.data
            in_parallel(
                _add_blocks, spans(self.size), family, blocks, self.starts, self.columns, values
            )
        return values

    def matrix(self, values: Floats) -> Any:
        """The lower triangle with these `values`, as a CSR array."""
        pattern = self.columns.view(np.int32), self.starts.view(np.int32)
        return sparse.csr_array((values, *pattern), shape=(self.size, self.size))


def _acts(couplings: Blocks) -> Bools:
    """(kinds, n): the rows of each kind of block that are not zero."""
    return np.ascontiguousarray(couplings.tables.any(axis=(1, 2)))


def _places(members: Ints, couplings: Blocks, size: int) -> Any:
    """CSR (B, size): where each row of the sum stands in each block, counted from 1."""
    acts = _acts(couplings)
    places = (acts * np.arange(1, acts.shape[1] + 1, dtype=np.uint16))[couplings.kinds]
    starts = np.arange(0, members.size + 1, members.shape[1], dtype=np.int32)
    matrix = sparse.csr_array((places.ravel(), members.flatten(), starts), (len(members), size))
    matrix.eliminate_zeros()
    return matrix


@kernel
def _linked(span: tuple[int, int], families: tuple[Any, ...], size: int) -> tuple[Ints, Ints]:
    """For some rows: how many columns from the diagonal on share a block with each, and which."""
    counts = np.zeros(span[1] - span[0], np.int32)
    most = 1
    for members, _, _, firsts, _ in families:
        most += (firsts[span[1]] - firsts[span[0]]) * members.shape[1]
    columns = np.empty(most, np.int32)
    seen_by = np.full(size, -1, np.int32)
    found = 0
    for row in range(span[0], span[1]):
        before = found
        for members, acts, kinds, firsts, owners in families:
            for item in range(firsts[row], firsts[row + 1]):
                block = np.uint64(owners[item])
                kind = np.uint64(kinds[block])
                for place in range(np.uint64(members.shape[1])):
                    column = members[block, place]
                    is_new = acts[kind, place] & (column >= row) & (seen_by[column] != row)
                    seen_by[column] = row if is_new else seen_by[column]
                    columns[np.uint64(found)] = column
                    found += is_new
        counts[row - span[0]] = found - before
    return counts, columns[:found].copy()


@kernel
def _add_blocks(
    span: tuple[int, int],
    family: tuple[Ints, ...],
    blocks: Blocks,
    starts: Ints,
    columns: Ints,
    out: Floats,
) -> None:
    members, firsts, owners, places = family
    terms, kinds, weights = blocks
    _, n_places, n_vectors, n_terms, _ = terms.shape
    dense_row = np.zeros(len(starts))
    block_row = np.empty(n_vectors * len(WIDE), out.dtype)
    for row in range(span[0], span[1]):
        for entry in range(starts[row], starts[row + 1]):
            dense_row[columns[entry]] = out[entry]
        for item in range(firsts[row], firsts[row + 1]):
            block = np.uint64(owners[item])
            for vector in range(n_vectors):
                first = (
                    (kinds[block] * n_places + places[item] - 1) * n_vectors + vector
                ) * n_terms
                total = weights[block, 0] * load(terms, first, WIDE)
                for term in range(1, n_terms):
                    total = total + weights[block, term] * load(terms, first + term, WIDE)
                store(block_row, vector, total)
            for other in range(members.shape[1]):
                dense_row[members[block, other]] += block_row[other]
        for entry in range(starts[row], starts[row + 1]):
            out[entry] = dense_row[columns[entry]]
