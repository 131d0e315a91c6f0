"""A space of splines and its penalty: all that the direct solver knows before it sees data."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.mesh import Mesh
from neurotpst.solve.direct.dissection import dissection_fronts
from neurotpst.solve.direct.fronts import Front, check_solver_memory
from neurotpst.solve.direct.null_space import null_space_fronts
from neurotpst.spline.bernstein import n_basis
from neurotpst.spline.energy import energy_blocks
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.soft_penalty import soft_penalty_matrix

# Arrays of shape (T, m, m) that are alive at once, with the sparse graph counted as two.
_BLOCK_ARRAYS = 8
# Each mesh keeps its latest tree, so that another fit on it skips the set-up.
_latest_tree: WeakKeyDictionary[Mesh, tuple[int, int | str, list[Front]]] = WeakKeyDictionary()


class DirectSpace:
    """The splines of one `degree` and `smoothness` (a number or "soft") on `mesh`."""

    def __init__(self, mesh: Mesh, degree: int, smoothness: int | str) -> None:
        n_tetrahedra = len(mesh.tetrahedra)
        check_solver_memory(_BLOCK_ARRAYS * n_tetrahedra * n_basis(degree) ** 2, n_tetrahedra)
        self.mesh = mesh
        self.degree = degree
        self.smoothness = smoothness
        self.numbering = number_coefficients(mesh, degree)
        self.n_coefficients = int(self.numbering.max()) + 1

    @cached_property
    def fronts(self) -> list[Front]:
        """The elimination tree."""
        latest = _latest_tree.get(self.mesh)
        if latest is not None and latest[:2] == (self.degree, self.smoothness):
            return latest[2]
        if self.smoothness in (0, "soft"):
            fronts = dissection_fronts(self.mesh, self.numbering, self.penalty[1])
        else:
            fronts = null_space_fronts(self.mesh, self.degree, int(self.smoothness), self.numbering)
        _latest_tree[self.mesh] = self.degree, self.smoothness, fronts
        return fronts

    @cached_property
    def penalty(self) -> tuple[Floats, Any | None]:
        """The penalty, as (T, m, m) blocks plus a CSR array that may join tetrahedra."""
        if self.smoothness == "soft":
            return self.penalty_softened_in(np.ones(len(self.numbering), dtype=bool))
        return energy_blocks(self.mesh, self.degree), None

    def penalty_softened_in(self, region: Bools) -> tuple[Floats, Any]:
        """The penalty with the soft spline's inside `region`, so that kinks there count too."""
        blocks = energy_blocks(self.mesh, self.degree)
        blocks[region] = 0
        soft = soft_penalty_matrix(self.mesh.subset(region), self.degree).tocoo()
        # A subset numbers its coefficients in the same order as the whole mesh.
        numbers = np.unique(self.numbering[region])
        entries = soft.data.astype(np.float64), (numbers[soft.row], numbers[soft.col])
        return blocks, sparse.csr_array(entries, shape=(self.n_coefficients,) * 2)

    def sum_shared(self, local: Floats) -> Floats:
        """Add (T, m, k) values of each tetrahedron's coefficients into (n_coefficients, k)."""
        rows = local.reshape(self.numbering.size, -1)
        count = len(rows)
        scatter = sparse.csc_array((np.ones(count), self.numbering.ravel(), np.arange(count + 1)))
        return np.asarray(scatter @ rows)
