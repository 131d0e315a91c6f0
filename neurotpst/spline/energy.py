"""The roughness of a spline, as one quadratic form for each tetrahedron."""

from functools import cache

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.compiled import elementwise
from neurotpst.spline.bernstein import derivative_matrices, gram_matrix, n_basis

# The entries that fix a symmetric matrix among the last three barycentric coordinates.
_PAIRS = np.transpose(np.triu_indices(3))


def energy_blocks(mesh: Mesh, degree: int) -> Floats:
    """(T, m, m): the thin-plate energy, which counts each mixed derivative twice."""
    return np.tensordot(energy_weights(mesh), energy_terms(degree), 1)


def slope_blocks(mesh: Mesh, degree: int) -> Floats:
    """(T, m, m): the mean of |∇s|²."""
    along = np.einsum("tcx,cij->txij", mesh.barycentric_gradients, derivative_matrices(degree))
    return np.asarray((along.transpose(0, 1, 3, 2) @ gram_matrix(degree - 1) @ along).sum(axis=1))


@cache
def energy_terms(degree: int) -> Floats:
    """(21, m, m): the energy's share for each product of two entries of the metric ∇bᵢ·W∇bⱼ."""
    m = n_basis(degree)
    if degree < 2:
        return np.zeros((21, m, m))
    first, second = (d[1:] - d[0] for d in map(derivative_matrices, (degree, degree - 1)))
    hessian = np.einsum("aij,bjk->abik", second, first)
    units = np.zeros((6, 3, 3))
    units[range(6), _PAIRS[:, 0], _PAIRS[:, 1]] = units[range(6), _PAIRS[:, 1], _PAIRS[:, 0]] = 1
    terms = np.einsum(
        "abik,pbc,qda,ij,cdjl->pqkl",
        hessian,
        units,
        units,
        gram_matrix(degree - 2),
        hessian,
        optimize=True,
    )
    p, q = np.triu_indices(6)
    halves = np.where(p == q, 0.5, 1)[:, None, None]
    return np.asarray((terms[p, q] + terms[q, p]) * halves)


def energy_weights(mesh: Mesh, tensors: Floats | None = None, dtype: type = np.float64) -> Floats:
    """(T, 21): the weights of `energy_terms` in ∫ tr(HWHW), for W = (T, 3, 3) `tensors` or I."""
    gradients = mesh.barycentric_gradients[:, 1:]
    steered = gradients if tensors is None else gradients @ tensors
    metric = np.array([np.einsum("tx,tx->t", steered[:, a], gradients[:, b]) for a, b in _PAIRS])
    scaled: Floats = (metric * np.sqrt(mesh.volumes)).astype(dtype)
    p, q = np.triu_indices(6)
    return elementwise(lambda rows: np.multiply(rows[:, p], rows[:, q], order="C"), scaled.T)
