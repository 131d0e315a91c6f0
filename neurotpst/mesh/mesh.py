"""The tetrahedral mesh."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.checks import check_elements, checked_arrays, checked_points
from neurotpst.mesh.faces import edges_of, faces_and_sides, interior_faces, ranked
from neurotpst.mesh.locate import BoxTree, Located


class Mesh:
    """A conforming tetrahedral mesh: neighbours share whole faces, by their vertex numbers.

    Parameters
    ----------
    vertices : (V, 3) array
        Coordinates, in any unit. Meshes of images are in world millimetres.
    tetrahedra : (T, 4) array
        Vertex numbers, counted from 0, in any order within a row.

    Examples
    --------
    >>> mesh = Mesh([[0, 0, 0], [3, 0, 0], [0, 2, 0], [0, 0, 1]], [[0, 1, 2, 3]])
    >>> mesh.volumes
    array([1.])
    """

    vertices: Floats
    tetrahedra: Ints

    def __init__(self, vertices: ArrayLike, tetrahedra: ArrayLike) -> None:
        self.vertices, self.tetrahedra = checked_arrays(vertices, tetrahedra)
        check_elements(self.vertices, self.tetrahedra)

    @classmethod
    def unchecked(cls, vertices: Floats, tetrahedra: Ints) -> Self:
        """Wrap arrays that the package built. They may hold overlapping copies of a cell."""
        mesh = cls.__new__(cls)
        mesh.vertices = np.ascontiguousarray(vertices, dtype=np.float64)
        mesh.tetrahedra = np.ascontiguousarray(tetrahedra, dtype=np.int32)
        return mesh

    def __repr__(self) -> str:
        return f"Mesh({len(self.vertices):,} vertices, {len(self.tetrahedra):,} tetrahedra)"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached arrays out of pickles and copies."""
        return {"vertices": self.vertices, "tetrahedra": self.tetrahedra}

    @cached_property
    def volumes(self) -> Floats:
        """The (T,) volumes, all positive."""
        return np.abs(self._determinants) / 6

    @cached_property
    def barycentric_gradients(self) -> Floats:
        """The (T, 4, 3) gradients of each tetrahedron's four barycentric coordinates."""
        a, b, c = edges_of(self.vertices, self.tetrahedra)
        normals = np.stack(
            [np.cross(c - a, b - a), np.cross(b, c), np.cross(c, a), np.cross(a, b)], 1
        )
        normals /= self._determinants[:, None, None]
        return normals

    @cached_property
    def interior_faces(self) -> Ints:
        """(F, 4) rows of a tetrahedron, its local vertex opposite the face, and the same across."""
        return interior_faces(*faces_and_sides(self.tetrahedra, self._determinants > 0))

    def locate(self, points: ArrayLike, near: Ints | None = None) -> Located:
        """Find one tetrahedron for each of the (n, 3) `points`.

        Where several hold a point, the one that shares most vertices with the point's entry in
        the (n,) tetrahedra `near` is taken.
        """
        return self._tree.locate(checked_points(points), near)

    def subset(self, keep: Bools | Ints) -> Self:
        """The mesh of the tetrahedra that `keep` selects, without the vertices it does not use."""
        tetrahedra = self.tetrahedra[keep]
        used = np.bincount(tetrahedra.ravel(), minlength=len(self.vertices)) > 0
        return self.unchecked(self.vertices[used], ranked([tetrahedra]))

    @cached_property
    def _determinants(self) -> Floats:
        a, b, c = edges_of(self.vertices, self.tetrahedra)
        return np.asarray(np.einsum("tx,tx->t", a, np.cross(b, c)))

    @cached_property
    def _tree(self) -> BoxTree:
        return BoxTree(self.vertices, self.tetrahedra, self.barycentric_gradients)
