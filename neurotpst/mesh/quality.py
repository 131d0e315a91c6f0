"""How good a mesh is."""

from itertools import combinations

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.mesh import Mesh


def shape_parameters(mesh: Mesh) -> Floats:
    """Each tetrahedron's longest edge over its inscribed radius, (T,). The least is √24."""
    corners = mesh.vertices[mesh.tetrahedra]
    edges = [corners[:, a] - corners[:, b] for a, b in combinations(range(4), 2)]
    # A barycentric gradient's length is one over a height, and these add up to one over the radius.
    inverse_radius = np.linalg.norm(mesh.barycentric_gradients, axis=2).sum(axis=1)
    return np.asarray(np.linalg.norm(edges, axis=2).max(axis=0) * inverse_radius)


def points_held(mesh: Mesh, points: Floats) -> Ints:
    """How many of the (n, 3) `points` lie in each tetrahedron, (T,)."""
    owners = mesh.locate(points).tetrahedra
    return np.bincount(owners[owners >= 0], minlength=len(mesh.tetrahedra))
