"""The quadratic spline through values at its domain points: its vertices and edges' midpoints."""

from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.spline.bernstein import index_of, multi_indices
from neurotpst.spline.numbering import number_coefficients


def interpolating(mesh: Mesh, located: Located, values: Floats) -> Floats:
    """The (n_coefficients, k) Bernstein coefficients, from (n, k) `values` at `located` points.

    Where the mesh juts out beyond those, the spline goes on as a plane would.
    """
    numbering = number_coefficients(mesh, 2)
    places = np.rint(2 * located.barycentric)
    nodes = numbering[located.tetrahedra, index_of(places.astype(np.int8))]
    at_nodes = np.zeros((numbering.max() + 1, values.shape[1]), values.dtype)
    known = np.zeros(len(at_nodes), bool)
    at_nodes[nodes] = values
    known[nodes] = True
    unfinished = numbering
    while len(unfinished := unfinished[~known[unfinished].all(axis=1)]):
        if not _extend(at_nodes, known, unfinished):
            break
    coefficients = at_nodes.copy()
    for a, b in combinations(np.eye(4, dtype=int), 2):
        start, middle, end = numbering[:, index_of(np.array([2 * a, a + b, 2 * b]))].T
        coefficients[middle] = 2 * at_nodes[middle] - (at_nodes[start] + at_nodes[end]) / 2
    return coefficients


@cache
def _parallelograms() -> Floats:
    """(r, 10) weights of a tetrahedron's domain points, under which a plane's values sum to 0."""
    pairs = [a + b for a, b in combinations_with_replacement(np.eye(10), 2)]
    differences = np.array([first - second for first, second in combinations(pairs, 2)])
    return np.asarray(differences[~(differences @ multi_indices(2)).any(axis=1)], np.float32)


def _extend(values: Floats, known: Bools, tetrahedra: Ints) -> bool:
    """Give values to the points that are next in line, and say whether there were any.

    Those that complete a parallelogram come first. Only if there are none are values copied.
    """
    lacks = ~known[tetrahedra]
    weights = _parallelograms()
    rows, kinds = np.nonzero(lacks.astype(np.float32) @ (weights != 0).T == 1)
    if len(rows):
        places = (lacks[rows] & (weights[kinds] != 0)).argmax(axis=1)
        shares = -weights[kinds] / weights[kinds, places][:, None] * ~lacks[rows]
    else:
        rows, places = np.nonzero(lacks & ~lacks.all(axis=1, keepdims=True))
        shares = ~lacks[rows] / np.sum(~lacks[rows], axis=1, keepdims=True)
    targets, which, counts = np.unique(
        tetrahedra[rows, places], return_inverse=True, return_counts=True
    )
    entries = (shares / counts[which, None]).ravel(), (which.repeat(10), tetrahedra[rows].ravel())
    values[targets] = sparse.csr_array(entries, (len(targets), len(values))) @ values
    known[targets] = True
    return bool(len(rows))
