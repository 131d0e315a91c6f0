"""The linear conditions under which a C⁰ spline is Cʳ."""

from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Ints
from neurotpst.mesh.mesh import Mesh
from neurotpst.spline.bernstein import basis_values, multi_indices, places_of

FRONT = 0
BACK = 1


class Across:
    """The two `sides` of each interior face, (2, F), with the corners of both in one order.

    That is the apex, and then the face's by ascending number. `apexes` are the (F, 4) barycentric
    coordinates of the apex at the back, in the tetrahedron at the front.
    """

    def __init__(self, mesh: Mesh, numbering: Ints) -> None:
        self.sides = mesh.interior_faces.T[::2]
        apexes = mesh.interior_faces.T[1::2]
        self._numbering = numbering
        ascending = np.argsort(mesh.tetrahedra).astype(np.int8)[self.sides]
        others = ascending[ascending != apexes[..., None]].reshape(2, -1, 3)
        self._corners = np.dstack([apexes.astype(np.int8), others])
        base, tip = mesh.vertices[mesh.tetrahedra[self.sides, apexes]]
        steps = np.einsum("fcx,fx->fc", mesh.barycentric_gradients[self.sides[FRONT]], tip - base)
        self.apexes = np.take_along_axis(steps, self._corners[FRONT], axis=1) + np.eye(4)[0]

    def numbers(self, side: int, exponents: Ints) -> Ints:
        """The (F, ...) numbers of the coefficients that have the (..., 4) `exponents` on a side."""
        tetrahedra = self.sides[side].reshape(-1, *[1] * (exponents.ndim - 1))
        return np.asarray(self._numbering[tetrahedra, places_of(exponents, self._corners[side])])


def on_a_face(degree: int) -> Ints:
    """The (r, 4) exponents of that degree which leave out the apex."""
    return np.pad(multi_indices(degree, 2), ((0, 0), (1, 0)))


def smoothness_conditions(
    mesh: Mesh, degree: int, smoothness: int, numbering: Ints
) -> tuple[Any, Ints]:
    """The CSR array H of the conditions Hc = 0, with unit rows, and each row's two tetrahedra.

    A coefficient k layers behind a face must equal k de Casteljau steps, towards the vertex
    behind the face, on the coefficients of the tetrahedron in front.
    """
    across = Across(mesh, numbering)
    blocks = []
    owners = []
    for layer in range(1, smoothness + 1):
        on_face = on_a_face(degree - layer)[:, None]
        sources = across.numbers(FRONT, on_face + multi_indices(layer))
        target = across.numbers(BACK, on_face + np.array([layer, 0, 0, 0]))
        columns = np.concatenate([sources, target], axis=2)
        weights = np.column_stack([basis_values(layer, across.apexes), -np.ones(len(columns))])
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
        values = np.repeat(weights, len(on_face), axis=0)
        starts = np.arange(len(values) + 1) * values.shape[1]
        shape = len(values), int(numbering.max()) + 1
        blocks.append(sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape))
        owners.append(np.repeat(across.sides.T, len(on_face), axis=0))
    return sparse.vstack(blocks, format="csr"), np.concatenate(owners)
