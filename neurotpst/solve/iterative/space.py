"""What every iterative solve on one mesh and one set of points has in common."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.split import connected_tetrahedra
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.machine import check_memory
from neurotpst.solve.iterative.coarse import COARSE_CELLS, spline_values
from neurotpst.solve.iterative.sweeps import sweep_order
from neurotpst.spline.assembly import Assembler, Blocks, bytes_of_a_matrix
from neurotpst.spline.bernstein import basis_values, multi_indices
from neurotpst.spline.evaluate import evaluate, gram_terms, moments
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.soft_penalty import SoftPenalty


class SoftSpace:
    """The C⁰ splines of one degree on a mesh, seen at fixed points. Matrices are in sweep order."""

    def __init__(self, mesh: Mesh, degree: int, located: Located) -> None:
        n_tetrahedra = len(mesh.tetrahedra)
        check_memory(
            bytes_of_a_matrix(mesh, degree),
            f"A soft spline of degree {degree} on {n_tetrahedra:,} tetrahedra",
            "Use a lower degree, larger cells, or --tile-size.",
        )
        self.mesh = mesh
        self.degree = degree
        self.located = located
        numbering, _ = beside(
            partial(number_coefficients, mesh, degree), lambda: mesh.interior_faces
        )
        self.size = int(numbering.max()) + 1
        self.penalty = SoftPenalty(mesh, degree, numbering)
        self.order = sweep_order(self.penalty.members, self.size)
        self.penalty.members = members = tuple(
            self.order.rank[members] for members in self.penalty.members
        )
        self.assembler = Assembler(members, self.penalty.couplings, self.size)
        self._ranks = members[0]

        # One tetrahedron of each coefficient, and its place there.
        homes = np.empty(self.size, dtype=np.int32)
        homes[self._ranks.ravel()] = np.arange(numbering.size, dtype=np.int32)
        self._homes, self._places = np.divmod(homes, numbering.shape[1])
        self._parts = connected_tetrahedra(mesh).astype(np.int32)[self._homes]
        # A plane's Bernstein coefficients are its values at the domain points.
        self.planes = _plane_basis(self._domain_points(), self._parts)

    def values(self, coefficients: Floats) -> Floats:
        """B @ (n_coefficients, k) `coefficients`."""
        return evaluate(self.located, self._ranks, self.degree, coefficients)

    def moments(self, values: Floats) -> Floats:
        """Bᵀ @ (n, k) `values`."""
        return moments(self.located, self._ranks, self.degree, values)

    def gram(self, weights: Floats, dtype: type) -> Floats:
        """The entries of BᵀWB on the assembler's pattern."""
        tables, sums = gram_terms(self.located, len(self._ranks), self.degree, weights)
        blocks = Blocks(tables[None], np.zeros(len(sums), np.int32), sums.astype(dtype))
        return self.assembler.values([blocks])

    @cached_property
    def coarse_basis(self) -> Any:
        """CSR (coefficients, coarse functions): the splines that interpolate coarse B-splines."""
        volumes = self.mesh.volumes
        # At least two cells, of six tetrahedra each, lie between knots.
        spacing = max(volumes.sum() / COARSE_CELLS, 8 * 6 * volumes.mean()) ** (1 / 3)
        from_values = np.linalg.inv(
            basis_values(self.degree, multi_indices(self.degree) / self.degree)
        )
        from_values[abs(from_values) < 1e-12] = 0
        interpolate = _rows(from_values[self._places], self._ranks[self._homes], self.size)
        interpolate.eliminate_zeros()
        return interpolate @ spline_values(self._domain_points(), self._parts, spacing)

    def _domain_points(self) -> Floats:
        shares = (multi_indices(self.degree) / self.degree)[self._places]
        corners = self.mesh.tetrahedra[self._homes]
        vertices = self.mesh.vertices
        return np.asarray(_rows(shares, corners, len(vertices)) @ vertices)


def _plane_basis(points: Floats, parts: Ints) -> Any:
    """CSR (n, 4 · parts): 1, x, y and z on each part, about its centre and in units of its size."""
    counts = np.maximum(np.bincount(parts), 1)
    centres = np.column_stack([np.bincount(parts, axis) / counts for axis in points.T])
    values = np.ones((len(points), 4))
    offsets = points - centres[parts]
    sizes = np.sqrt(np.bincount(parts, np.einsum("ij,ij->i", offsets, offsets)) / counts)
    values[:, 1:] = offsets / sizes[parts, None]
    return _rows(values, np.add.outer(4 * parts, np.arange(4, dtype=np.int32)), 4 * len(counts))


def _rows(values: Floats, columns: Ints, n_columns: int) -> Any:
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), n_columns))
