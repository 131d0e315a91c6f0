"""Numbering the Bernstein coefficients so that neighbours share them, which makes a spline C⁰."""

from itertools import combinations_with_replacement

import numpy as np

from neurotpst.arrays import Ints
from neurotpst.mesh.faces import ranked
from neurotpst.mesh.mesh import Mesh
from neurotpst.spline.bernstein import multi_indices, places_of


def number_coefficients(mesh: Mesh, degree: int) -> Ints:
    """(T, m) int32: the number of each tetrahedron's coefficients, in `multi_indices` order.

    A coefficient is a sorted tuple of `degree` vertex numbers, and the tuples are numbered in
    lexicographic order.
    """
    corners = np.transpose(list(combinations_with_replacement(range(4), degree)))
    ascending = np.sort(mesh.tetrahedra)
    ranks = ranked(np.ascontiguousarray(ascending[:, position]) for position in corners)
    places = places_of(multi_indices(degree), np.argsort(mesh.tetrahedra))
    np.put_along_axis(ranks, places, ranks.copy(), axis=1)
    return ranks
