"""The penalty of the soft spline: thin-plate energy, plus jumps of the normal derivative.

    Σ_T ∫ tr(HWHW)  +  σ Σ_F (d² / h) (nᵀWn)² ∫ [∂ₙs]²

H is the Hessian, and W is the identity unless the smoothing is steered. h is the edge of the cube
that six such tetrahedra would fill.
"""

from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.mesh import Mesh
from neurotpst.spline.assembly import Assembler, Blocks
from neurotpst.spline.bernstein import gram_matrix, index_of, multi_indices, n_basis
from neurotpst.spline.energy import energy_terms, energy_weights
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.smoothness import BACK, FRONT, Across, on_a_face

JUMP_WEIGHT = 4.0
# Steering makes some faces very stiff, and the spline then needs more freedom to kink.
STEERED_JUMP_WEIGHT = 0.8


class SoftPenalty:
    """The penalty as two families of blocks: one on the tetrahedra and one on the faces."""

    def __init__(self, mesh: Mesh, degree: int, numbering: Ints) -> None:
        self.mesh = mesh
        self.degree = degree
        across = Across(mesh, numbering)
        beside = on_a_face(degree - 1)
        # The coefficients on a face and next to it come last among a tetrahedron's.
        near = across.numbers(FRONT, multi_indices(degree)[n_basis(degree - 2) :])
        near_faces = np.hstack([near, across.numbers(BACK, beside + np.array([1, 0, 0, 0]))])
        examples, kinds = _kinds(across.apexes)
        tables = _jump_tables(degree, across.apexes[examples])
        _, _, back, apex = mesh.interior_faces.T
        # One over the height, at the back.
        steepness = np.linalg.norm(mesh.barycentric_gradients[back, apex], axis=1)
        areas = 3 * mesh.volumes[back] * steepness
        edges = np.cbrt(3 * mesh.volumes[across.sides].sum(axis=0))
        weights = degree**4 * areas * steepness**2 / edges
        self._jumps = Blocks(tables[:, None], kinds, weights[:, None])
        self._one_kind = np.zeros(len(numbering), dtype=np.int32)
        self.members: tuple[Ints, ...] = (numbering, near_faces)

    @property
    def couplings(self) -> tuple[Blocks, Blocks]:
        """Blocks that are nonzero wherever the penalty, steered or not, or the data can be."""
        full = np.ones_like(energy_terms(self.degree)[None, :1])
        return Blocks(full, self._one_kind, np.ones(0)), self._jumps

    def blocks(self, tensors: Floats | None, dtype: type) -> tuple[Blocks, Blocks]:
        """The blocks for W = `tensors`, (T, 3, 3) in world axes, or for the identity."""
        mesh = self.mesh
        weights = (JUMP_WEIGHT if tensors is None else STEERED_JUMP_WEIGHT) * self._jumps.weights
        if tensors is not None:
            front, apex, back, _ = mesh.interior_faces.T
            normals = mesh.barycentric_gradients[front, apex]
            means = (tensors[front] + tensors[back]) / 2
            stiffness = np.einsum("fi,fij,fj->f", normals, means, normals)
            weights[:, 0] *= (stiffness / np.einsum("fi,fi->f", normals, normals)) ** 2
        terms = energy_terms(self.degree)[None]
        energy = Blocks(terms, self._one_kind, energy_weights(mesh, tensors, dtype))
        return energy, self._jumps._replace(weights=weights.astype(dtype))


def soft_penalty_matrix(mesh: Mesh, degree: int) -> Any:
    """The unsteered penalty as a symmetric CSR array, in the numbering of `number_coefficients`."""
    numbering = number_coefficients(mesh, degree)
    penalty = SoftPenalty(mesh, degree, numbering)
    size = int(numbering.max()) + 1
    assembler = Assembler(penalty.members, penalty.couplings, size)
    return symmetric(assembler.matrix(assembler.values(penalty.blocks(None, np.float64))))


def symmetric(lower: Any) -> Any:
    """The whole of a symmetric sparse array, from its lower triangle."""
    return sparse.csr_array(lower + sparse.tril(lower, -1).T)


def _kinds(rows: Floats) -> tuple[Ints, Ints]:
    """One example of each distinct row, and each row's kind. Rows are compared to nine decimals."""
    multipliers = np.random.default_rng(0).integers(2**62, size=rows.shape[1])
    keys = np.rint(rows * 1e9).astype(np.int64) @ multipliers
    kinds = np.searchsorted(np.unique(keys), keys).astype(np.int32)
    examples = np.zeros(kinds.max(initial=-1) + 1, dtype=np.int64)
    examples[kinds] = np.arange(len(rows))
    return examples, kinds


def _jump_tables(degree: int, apexes: Floats) -> Floats:
    """∫ (miss of the C¹ condition)² over a face of unit area, for each far apex's coordinates."""
    sources = index_of(on_a_face(degree - 1)[:, None] + multi_indices(1)) - n_basis(degree - 2)
    rows = np.arange(len(sources))
    n_near = sources.max() + 1
    misses = np.zeros((len(apexes), len(rows), n_near + len(rows)))
    misses[:, rows, n_near + rows] = -1
    # Rounding leaves specks where the geometry has zeros, and they would fill the matrix.
    misses[:, rows[:, None], sources] = np.where(abs(apexes) < 1e-11, 0, apexes)[:, None]
    return np.asarray(misses.transpose(0, 2, 1) @ gram_matrix(degree - 1, 2) @ misses)
