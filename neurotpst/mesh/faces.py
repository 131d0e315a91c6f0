"""What tetrahedra share: equal tuples of vertices, and so faces."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats, Ints

# Row i: the local vertices of the face opposite vertex i.
FACE_CORNERS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])


def edges_of(vertices: Floats, tetrahedra: Ints) -> Floats:
    """(3, T, 3): the steps from each tetrahedron's first corner to its others."""
    return np.asarray(vertices.take(tetrahedra.T[1:], axis=0) - vertices[tetrahedra[:, 0]])


def ranked(columns: Iterable[Ints]) -> Ints:
    """The int32 number of each row among the distinct ones, in their order, from their `columns`.

    It is what `np.unique` gives, in less memory: building a sparse array is a counting sort.
    """
    first = next(others := iter(columns))
    used = np.zeros(first.max() + 1, bool)
    used[first] = True
    ranks = (np.cumsum(used, dtype=np.int32) - 1)[first].ravel()
    shape = first.shape
    for column in map(np.ravel, others):
        pairs = sparse.csr_array((np.ones(len(ranks), bool), (ranks, column)))
        pairs.data = np.arange(pairs.nnz, dtype=np.int32)
        ranks = pairs[ranks, column]
    return np.asarray(ranks.reshape(shape))


def faces_and_sides(tetrahedra: Ints, is_positive: Bools) -> tuple[Ints, Bools]:
    """The (T, 4) numbers of the faces opposite each corner, and on which side that corner lies.

    `is_positive` says which tetrahedra have a positive signed volume.
    """
    faces = tetrahedra[:, FACE_CORNERS]
    a, b, c = np.moveaxis(faces, -1, 0)
    # The sign flips with each swap that sorts a face, or that moves its corner to the end.
    sides = (a > b) ^ (a > c) ^ (b > c) ^ np.not_equal.outer(is_positive, [1, 0, 1, 0])
    return ranked(np.moveaxis(np.sort(faces), -1, 0)), sides


def interior_faces(faces: Ints, sides: Bools) -> Ints:
    """(F, 4): every two owners of a face that lie on opposite sides, with their local vertices."""
    shape = (faces.size, faces.max() + 1)
    starts = np.arange(faces.size + 1, dtype=np.int32)
    front, back = (
        sparse.csr_array((s.ravel(), faces.ravel(), starts), shape) for s in (sides, ~sides)
    )
    one, other = (front @ back.T).nonzero()
    lower = np.minimum(one, other)
    higher = np.maximum(one, other)
    return np.column_stack([*np.divmod(lower, 4), *np.divmod(higher, 4)])
