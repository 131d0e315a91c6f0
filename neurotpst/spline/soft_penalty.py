"""The penalty of the soft spline: thin-plate energy, plus jumps of the normal derivative.

    Σ_T ∫ tr(HWHW)  +  σ Σ_F (d² / h) (nᵀWn)² ∫ [∂ₙs]²

H is the Hessian, and W is the identity unless the smoothing is steered. h is the edge of the cube
that six such tetrahedra would fill.
"""

from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.faces import FACE_CORNERS
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.compiled import in_parallel, in_place_kernel, spans
from neurotpst.runtime.scratch import scratch
from neurotpst.spline.assembly import Assembler, Blocks
from neurotpst.spline.bernstein import gram_matrix, index_of, multi_indices
from neurotpst.spline.energy import energy_terms, energy_weights
from neurotpst.spline.numbering import number_coefficients

JUMP_WEIGHT = 4.0
# Steering makes some faces very stiff, and the spline then needs more freedom to kink.
STEERED_JUMP_WEIGHT = 0.8


class SoftPenalty:
    """The penalty as two families of blocks: one on the tetrahedra and one on the faces."""

    def __init__(self, mesh: Mesh, degree: int, numbering: Ints) -> None:
        self.mesh, self.degree = mesh, degree
        faces, layers = mesh.interior_faces, _layers(degree)
        n_near = len(multi_indices(degree - 1, 2))
        near_faces = np.empty((len(faces), layers.shape[-1] + n_near), dtype=np.int32)
        apexes, scales = np.empty((len(faces), 4)), np.empty(len(faces))
        geometry = mesh.vertices, mesh.tetrahedra, mesh.barycentric_gradients, mesh.volumes
        outputs = near_faces, apexes, scales
        in_parallel(_describe_faces, spans(len(faces)), faces, geometry, numbering, layers, outputs)
        examples, kinds = _kinds(apexes)
        tables = _jump_tables(degree, apexes[examples])
        self._jumps = Blocks(tables[:, None], kinds, degree**4 * scales[:, None])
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
            geometry = mesh.interior_faces, mesh.barycentric_gradients
            in_parallel(_steer_faces, spans(len(weights)), *geometry, tensors, weights[:, 0])
        terms = energy_terms(self.degree)[None]
        energy = Blocks(terms, self._one_kind, energy_weights(mesh, tensors, dtype))
        return energy, self._jumps._replace(weights=weights.astype(dtype))


def soft_penalty_matrix(mesh: Mesh, degree: int) -> Any:
    """The unsteered penalty as a symmetric CSR array, in the numbering of `number_coefficients`."""
    numbering = number_coefficients(mesh, degree)
    penalty, size = SoftPenalty(mesh, degree, numbering), int(numbering.max()) + 1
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


@cache
def _layers(degree: int) -> Ints:
    """For a face given as three local vertices: the coefficients on it, then those next to it."""
    on_face, beside = multi_indices(degree, 2), multi_indices(degree - 1, 2)
    exponents = np.vstack(
        [np.pad(on_face, ((0, 0), (0, 1))), np.c_[beside, np.ones(len(beside), int)]]
    )
    layers = np.zeros((4, 4, 4, len(exponents)), dtype=np.int64)
    for order in permutations(range(4)):
        layers[order[:3]] = index_of(exponents[:, np.argsort(order)])
    return layers


def _jump_tables(degree: int, apexes: Floats) -> Floats:
    """∫ (miss of the C¹ condition)² over a face of unit area, for each far apex's coordinates."""
    layers = _layers(degree)[0, 1, 2]
    place = np.zeros(layers.max() + 1, dtype=int)
    place[layers] = np.arange(len(layers))
    beside = np.pad(multi_indices(degree - 1, 2), ((0, 0), (0, 1)))
    rows = np.arange(len(beside))
    misses = np.zeros((len(apexes), len(beside), len(layers) + len(beside)))
    misses[:, rows, len(layers) + rows] = -1
    # Rounding leaves specks where the geometry has zeros, and they would fill the matrix.
    weights = np.where(abs(apexes) < 1e-11, 0, apexes)
    misses[:, rows[:, None], place[index_of(beside[:, None] + np.eye(4, dtype=int))]] = weights[
        :, None
    ]
    return np.asarray(misses.transpose(0, 2, 1) @ gram_matrix(degree - 1, 2) @ misses)


@in_place_kernel
def _describe_faces(
    span: tuple[int, int],
    faces: Ints,
    geometry: tuple[Floats, Ints, Floats, Floats],
    numbering: Ints,
    layers: Ints,
    outputs: tuple[Ints, Floats, Floats],
) -> None:
    """Each face's coefficients, its far apex seen from the near side, and area / (h·height²)."""
    vertices, tetrahedra, gradients, volumes = geometry
    members, apexes, scales = outputs
    n_near, n_far = layers.shape[3], members.shape[1] - layers.shape[3]
    ours, theirs = scratch((4,), np.int64), scratch((3,), np.int64)
    for face in range(span[0], span[1]):
        near, apex, far, far_apex = faces[face, 0], faces[face, 1], faces[face, 2], faces[face, 3]
        ours[3] = apex
        for corner in range(3):
            ours[corner] = FACE_CORNERS[apex, corner]
            for other in range(4):
                if tetrahedra[far, other] == tetrahedra[near, ours[corner]]:
                    theirs[corner] = other
        for place in range(n_near):
            members[face, place] = numbering[near, layers[ours[0], ours[1], ours[2], place]]
        for place in range(n_near - n_far, n_near):
            members[face, place + n_far] = numbering[
                far, layers[theirs[0], theirs[1], theirs[2], place]
            ]

        tip, base, steepness = tetrahedra[far, far_apex], tetrahedra[near, apex], 0.0
        for corner in range(4):
            weight = 1.0 if corner == 3 else 0.0
            for axis in range(3):
                weight += gradients[near, ours[corner], axis] * (
                    vertices[tip, axis] - vertices[base, axis]
                )
            apexes[face, corner] = weight
        for axis in range(3):
            steepness += gradients[far, far_apex, axis] ** 2
        area = 3 * volumes[far] * np.sqrt(steepness)
        scales[face] = area * steepness / (3 * (volumes[near] + volumes[far])) ** (1 / 3)


@in_place_kernel
def _steer_faces(
    span: tuple[int, int], faces: Ints, gradients: Floats, tensors: Floats, scales: Floats
) -> None:
    """Multiply each face's scale by (nᵀWn)², with W the mean of its two sides'."""
    for face in range(span[0], span[1]):
        near, apex, far = faces[face, 0], faces[face, 1], faces[face, 2]
        across = length = 0.0
        for i in range(3):
            length += gradients[near, apex, i] ** 2
            for j in range(3):
                both = tensors[near, i, j] + tensors[far, i, j]
                across += gradients[near, apex, i] * both * gradients[near, apex, j]
        scales[face] *= (across / (2 * length)) ** 2
