"""Pairing the tetrahedra that share a face, in linear time."""

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.geometry import determinant
from neurotpst.runtime.compiled import in_place_kernel, inner_kernel

# Row i: the local vertices of the face opposite vertex i.
FACE_CORNERS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])


def find_interior_faces(vertices: Floats, tetrahedra: Ints) -> Ints:
    """(F, 4): every two owners of a face that lie on opposite sides, with their local vertices."""
    # A face is known by 4 * tetrahedron + opposite local vertex.
    first = np.full(len(vertices), -1, dtype=np.int32)
    following = np.empty(tetrahedra.size, dtype=np.int32)
    _chain_by_lowest_vertex(tetrahedra, first, following)
    count = 2 * len(tetrahedra)
    while True:
        pairs = np.empty((count, 4), dtype=np.int32)
        seen = np.empty((len(tetrahedra) * 3, 5), dtype=np.int32)
        latest = np.full(len(vertices), -1, dtype=np.int32)
        count = _pair(vertices, tetrahedra, first, following, seen, latest, pairs)
        if count <= len(pairs):  # Only overlapping copies can need a second pass.
            return pairs[:count]


@inner_kernel
def _sorted_face(tetrahedra: Ints, face: int) -> tuple[int, int, int]:
    t = face >> 2
    a, b, c = (
        tetrahedra[t, (face + 1) & 3],
        tetrahedra[t, (face + 2) & 3],
        tetrahedra[t, (face + 3) & 3],
    )
    return min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)


@in_place_kernel
def _chain_by_lowest_vertex(tetrahedra: Ints, first: Ints, following: Ints) -> None:
    for face in range(len(following) - 1, -1, -1):
        lowest = _sorted_face(tetrahedra, face)[0]
        following[face] = first[lowest]
        first[lowest] = face


@in_place_kernel
def _pair(
    vertices: Floats,
    tetrahedra: Ints,
    first: Ints,
    following: Ints,
    seen: Ints,
    latest: Ints,
    pairs: Ints,
) -> int:
    """Fill `pairs` as far as it goes, and return how many there are.

    The faces at one lowest vertex are chained again by their middle vertex, so that only faces
    around one edge are compared. A row of `seen` is: face, middle, highest, side, previous row.
    """
    count = 0
    for vertex in range(len(first)):
        face, n_seen = first[vertex], 0
        while face >= 0:
            a, b, c = _sorted_face(tetrahedra, face)
            side = int(determinant(vertices, a, b, c, tetrahedra[face >> 2, face & 3]) > 0)
            row = latest[b]
            seen[n_seen, 0], seen[n_seen, 1], seen[n_seen, 2] = face, b, c
            seen[n_seen, 3], seen[n_seen, 4] = side, row
            while row >= 0:
                if seen[row, 2] == c and seen[row, 3] != side:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = seen[row, 0] >> 2, seen[row, 0] & 3
                        pairs[count, 2], pairs[count, 3] = face >> 2, face & 3
                    count += 1
                row = seen[row, 4]
            latest[b] = n_seen
            face, n_seen = following[face], n_seen + 1
        for row in range(n_seen):
            latest[seen[row, 1]] = -1
    return count
