from math import sqrt

import numpy as np
import pytest

import neurotpst as nt
from neurotpst.mesh.grid import Grid
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.spline.assembly import Assembler
from neurotpst.spline.bernstein import basis_values, multi_indices
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.soft_penalty import SoftPenalty, soft_penalty_matrix, symmetric

HESSIAN = np.array([[1.0, 0.5, -2], [0.5, 3, 1], [-2, 1, -1]])
STEERING = np.array([[2.0, 0.5, 0], [0.5, 1, -0.25], [0, -0.25, 0.5]])


def shuffled_block(affine):
    """A 2×2×2 block of cells, with each tetrahedron's vertices in random order."""
    mask = np.ones((5, 5, 5), dtype=bool)
    mesh, _ = lattice_mesh(mask, Grid(mask.shape, affine), [2, 2, 2])
    centres = Grid(mask.shape, affine).to_indices(mesh.vertices[mesh.tetrahedra].mean(axis=1))
    mesh = mesh.subset(((centres > 0) & (centres < 4)).all(axis=1))
    return nt.Mesh(mesh.vertices, np.random.default_rng(0).permuted(mesh.tetrahedra, axis=1))


def interpolate(mesh, degree, function):
    nodes, numbering = multi_indices(degree) / degree, number_coefficients(mesh, degree)
    values = function(nodes @ mesh.vertices[mesh.tetrahedra])
    coefficients = np.empty(numbering.max() + 1)
    coefficients[numbering] = np.linalg.solve(basis_values(degree, nodes), values.T).T
    return coefficients


def steered_matrix(mesh, degree, tensor):
    numbering = number_coefficients(mesh, degree)
    penalty = SoftPenalty(mesh, degree, numbering)
    assembler = Assembler(penalty.members, penalty.couplings, numbering.max() + 1)
    tensors = np.tile(tensor.astype(np.float32), (len(numbering), 1, 1))
    return symmetric(assembler.matrix(assembler.values(penalty.blocks(tensors, np.float64))))


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_a_quadratic_costs_its_energy_in_world_millimetres(degree):
    mesh = shuffled_block(
        np.array([[2, 0.4, 0, 5], [0, -1, 0.3, 1], [0.2, 0, 3, 0], [0, 0, 0, 1.0]])
    )
    c = interpolate(mesh, degree, lambda p: np.einsum("...i,ij,...j", p, HESSIAN, p) / 2)
    volume, turned = mesh.volumes.sum(), HESSIAN @ STEERING
    assert c @ soft_penalty_matrix(mesh, degree) @ c == pytest.approx(volume * np.sum(HESSIAN**2))
    steered = c @ steered_matrix(mesh, degree, STEERING) @ c
    assert steered == pytest.approx(volume * np.trace(turned @ turned))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_kink_costs_its_jump(degree):
    mesh = shuffled_block(np.diag([1.5, 1.5, 1.5, 1]))
    # The plane x = y cuts the block along faces, in a rectangle of 6√2 by 6 mm.
    c = interpolate(mesh, degree, lambda p: abs(p[..., 0] - p[..., 1]) / sqrt(2))
    expected = 4 * degree**2 / 3 * 2**2 * 36 * sqrt(2)
    assert c @ soft_penalty_matrix(mesh, degree) @ c == pytest.approx(expected)
    normal = np.array([1, -1, 0]) / sqrt(2)
    steered = c @ steered_matrix(mesh, degree, STEERING) @ c
    assert steered == pytest.approx(0.8 / 4 * expected * (normal @ STEERING @ normal) ** 2)
