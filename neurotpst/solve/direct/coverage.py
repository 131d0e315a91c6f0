"""Where the data leave free a spline that the penalty does not see: a plane, or a tent."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.mesh import Mesh

# Points lie in one plane if their least variance is under this share of the greatest.
_COPLANAR = 1e-10
# The points of one tetrahedron hold its vertices firmly above this share.
_FIRM = 1e-4


@dataclass(frozen=True, eq=False)
class Coverage:
    """How the points cover a mesh, from the (T, 4, 4) Gram blocks of degree 1."""

    mesh: Mesh
    linear: Floats

    def parts(self) -> Ints:
        """(T,) labels of the parts that hang together by faces."""
        one, _, other, _ = self.mesh.interior_faces.T
        shape = (len(self.linear),) * 2
        graph = sparse.coo_array((np.ones(len(one)), (one, other)), shape=shape)
        return np.asarray(connected_components(graph, directed=False)[1])

    def ranks(self) -> Ints:
        """(T,): how many of a plane's four parameters the points in each one's part fix."""
        parts = self.parts()
        corners = self.mesh.vertices[self.mesh.tetrahedra]
        lowest = np.full((parts.max() + 1, 3), np.inf)
        highest = -lowest
        np.minimum.at(lowest, parts, corners.min(axis=1))
        np.maximum.at(highest, parts, corners.max(axis=1))
        planes = np.ones((len(parts), 4, 4))
        planes[:, :, 1:] = (corners - lowest[parts, None]) / (highest - lowest)[parts, None]
        sums = np.zeros((len(lowest), 4, 4))
        np.add.at(sums, parts, planes.transpose(0, 2, 1) @ self.linear @ planes)
        return _ranks(sums, _COPLANAR)[parts]

    def loose(self) -> Bools:
        """(T,): the tetrahedra at a vertex that no tetrahedron's points hold firmly."""
        held = np.zeros(len(self.mesh.vertices), dtype=bool)
        held[self.mesh.tetrahedra[_ranks(self.linear, _FIRM) == 4]] = True
        return np.asarray(~held[self.mesh.tetrahedra].all(axis=1))

    def describe_part(self, tetrahedron: int) -> str:
        """Words by which a user can find the part that holds `tetrahedron`."""
        parts = self.parts()
        members = self.mesh.tetrahedra[parts == parts[tetrahedron]]
        centre = ", ".join(f"{x:.4g}" for x in self.mesh.vertices[members].mean(axis=(0, 1)))
        return (
            f"The part of the mesh with tetrahedron {tetrahedron} "
            f"({len(members):,} tetrahedra around {centre})"
        )


def _ranks(matrices: Floats, tolerance: float) -> Ints:
    eigenvalues = np.linalg.eigvalsh(matrices)
    return np.asarray((eigenvalues > tolerance * eigenvalues[:, -1:]).sum(axis=1))
