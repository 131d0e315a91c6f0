"""Numbering the Bernstein coefficients so that neighbours share them, which makes a spline C⁰."""

import numpy as np

from neurotpst.arrays import Ints
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.compiled import in_place_kernel
from neurotpst.runtime.scratch import scratch
from neurotpst.spline.bernstein import multi_indices


def number_coefficients(mesh: Mesh, degree: int) -> Ints:
    """(T, m) int32: the number of each tetrahedron's coefficients, in `multi_indices` order.

    A coefficient is a sorted tuple of `degree` vertex numbers, and the tuples are numbered in
    lexicographic order. They are ranked one position at a time, by counting sorts.
    """
    exponents, n_vertices = multi_indices(degree), len(mesh.vertices)
    used = np.zeros(n_vertices, dtype=bool)
    used[mesh.tetrahedra] = True
    tetrahedra = mesh.tetrahedra
    if not used.all():
        tetrahedra = (np.cumsum(used, dtype=np.int32) - 1)[tetrahedra]
    ranks = np.empty((len(tetrahedra), len(exponents)), dtype=np.int32)
    _fill_tuple_entries(tetrahedra, exponents, 0, ranks)
    count = int(used.sum())
    entries, following = np.empty_like(ranks), np.empty(ranks.size, dtype=np.int32)
    for position in range(1, degree):
        _fill_tuple_entries(tetrahedra, exponents, position, entries)
        first = np.full(count, -1, dtype=np.int32)
        scratch = np.full((2, n_vertices), -1, dtype=np.int32)
        count = _refine(ranks.ravel(), entries.ravel(), first, following, scratch[0], scratch[1])
    return ranks


@in_place_kernel
def _fill_tuple_entries(tetrahedra: Ints, exponents: Ints, position: int, out: Ints) -> None:
    """The vertex at `position` in each coefficient's sorted tuple."""
    ascending = scratch((4,), np.int64)
    for t in range(len(tetrahedra)):
        for corner in range(4):
            rank = 0
            for other in range(4):
                rank += tetrahedra[t, other] < tetrahedra[t, corner]
            ascending[rank] = corner
        for j in range(len(exponents)):
            total = rank = 0
            for step in range(3):
                total += exponents[j, ascending[step]]
                rank += total <= position
            out[t, j] = tetrahedra[t, ascending[rank]]


@in_place_kernel
def _refine(
    ranks: Ints, entries: Ints, first: Ints, following: Ints, new_rank: Ints, distinct: Ints
) -> int:
    """Replace `ranks` by the ranks of the pairs (rank, entry), and return how many differ."""
    for item in range(len(ranks)):
        following[item] = first[ranks[item]]
        first[ranks[item]] = item
    count = 0
    for head in first:
        item, n_distinct = head, 0
        while item >= 0:
            entry = entries[item]
            if new_rank[entry] < 0:
                new_rank[entry], slot = 0, n_distinct
                while slot and distinct[slot - 1] > entry:
                    distinct[slot] = distinct[slot - 1]
                    slot -= 1
                distinct[slot] = entry
                n_distinct += 1
            item = following[item]
        for slot in range(n_distinct):
            new_rank[distinct[slot]] = count + slot
        item = head
        while item >= 0:
            ranks[item] = new_rank[entries[item]]
            item = following[item]
        for slot in range(n_distinct):
            new_rank[distinct[slot]] = -1
        count += n_distinct
    return count
