from itertools import product

import numpy as np
import pytest
from designs import design_matrix
from exact_cases import box_mesh, points_in, random_polynomial
from hypothesis import given
from hypothesis import strategies as st

from neurotpst import InputError, Mesh, Spline
from neurotpst.mesh.grid import Grid
from neurotpst.spline.bernstein import basis_values, gram_matrix, multi_indices
from neurotpst.spline.energy import energy_blocks
from neurotpst.spline.evaluate import gram_blocks
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.support import VoxelSupport


def interpolate(mesh, degree, function):
    nodes = multi_indices(degree) / degree
    values = function((nodes @ mesh.vertices[mesh.tetrahedra]).reshape(-1, 3))
    numbering = number_coefficients(mesh, degree)
    coefficients = np.empty(numbering.max() + 1)
    local = np.linalg.solve(basis_values(degree, nodes), values.reshape(numbering.shape).T)
    coefficients[numbering] = local.T
    return Spline(mesh, degree, coefficients, 0)


def box_quadrature(shape):
    nodes, weights = np.polynomial.legendre.leggauss(7)
    points = (np.array(list(product(nodes, repeat=3))) + 1) / 2 * shape
    return points, np.prod(list(product(weights, repeat=3)), axis=1) * np.prod(shape) / 8


def test_linear_gram_matrices():
    assert np.allclose(gram_matrix(1), (1 + np.eye(4)) / 20)
    assert np.allclose(gram_matrix(1, 2), (1 + np.eye(3)) / 12)


@given(st.integers(1, 6), st.integers(0, 999))
def test_coefficients_are_numbered_as_sorted_tuples(degree, seed):
    box = box_mesh(seed=seed)
    mesh = Mesh(box.vertices, box.tetrahedra[:9])  # This leaves vertices unused.
    corners = [np.repeat(np.arange(4), exponents) for exponents in multi_indices(degree)]
    tuples = np.sort(mesh.tetrahedra[:, corners], axis=2).reshape(-1, degree)
    expected = np.unique(tuples, axis=0, return_inverse=True)[1]
    assert np.array_equal(number_coefficients(mesh, degree).ravel(), expected.ravel())


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_every_derivative_of_a_polynomial(degree):
    mesh, truth = box_mesh(), random_polynomial(degree)
    spline, points = interpolate(mesh, degree, truth), points_in(mesh, 2)
    for orders in multi_indices(degree)[:, 1:]:
        assert np.allclose(spline(points, orders), truth(points, orders), atol=1e-7)


@pytest.mark.parametrize("degree", [2, 3, 6])
def test_integral_mean_and_energy_match_quadrature(degree):
    mesh, truth = box_mesh((2, 1, 3), jitter=0), random_polynomial(degree)
    spline, (points, weights) = interpolate(mesh, degree, truth), box_quadrature((2, 1, 3))
    assert spline.integral() == pytest.approx(weights @ truth(points))
    assert spline.mean() == pytest.approx(weights @ truth(points) / 6)
    hessian = [truth(points, a + b) for a, b in product(np.eye(3, dtype=int), repeat=2)]
    local = spline.coefficients[number_coefficients(mesh, degree)]
    energy = np.einsum("ti,tij,tj->", local, energy_blocks(mesh, degree), local)
    assert energy == pytest.approx(weights @ np.square(hessian).sum(axis=0))


def test_gram_blocks_are_the_design_matrix_squared():
    mesh = box_mesh((1, 1, 1))
    located = mesh.locate(np.vstack([points_in(mesh, 9), [9, 9, 9]]))
    weights = np.random.default_rng(0).random(55)
    design = design_matrix(located, np.arange(120).reshape(6, 20), 3).toarray().reshape(55, 6, 20)
    expected = np.einsum("n,nti,ntj->tij", weights, design, design)
    assert np.allclose(gram_blocks(located, 6, 3, weights), expected)


@pytest.mark.parametrize("derivative", [(2, 1, 0), (1, 0), (-1, 0, 0), (0.5, 0, 0), "x"])
def test_a_bad_derivative_is_refused(derivative):
    with pytest.raises(InputError, match="three whole numbers"):
        interpolate(box_mesh(), 2, random_polynomial(2))([[1, 1, 1]], derivative)


def test_the_wrong_number_of_coefficients_is_refused():
    with pytest.raises(InputError, match="27 coefficients, not 5"):
        Spline(box_mesh(), 1, np.zeros(5), 0)([[1, 1, 1]])


def test_overlapping_copies_follow_the_nearest_voxel():
    box = box_mesh((1, 1, 1), jitter=0)
    vertices = np.vstack([box.vertices, box.vertices]) * 4
    mesh = Mesh.unchecked(vertices, np.vstack([box.tetrahedra, box.tetrahedra + 8]))
    mask = np.ones((5, 5, 5), dtype=bool)
    mask[2] = False
    voxels = np.argwhere(mask)
    owners = box.locate(voxels / 4).tetrahedra + 6 * (voxels[:, 0] > 2)
    support = VoxelSupport(Grid(mask.shape, np.eye(4)), mask, owners)
    spline = Spline(mesh, 1, np.repeat(np.float32([1, 7]), 8), "soft", support)
    points = np.vstack([voxels, np.random.default_rng(0).uniform(0, 4, (300, 3))])
    far = abs(points[:, 0] - 2) > 0.5
    assert np.allclose(spline(points[far]), np.where(points[far, 0] > 2, 7, 1))
    assert (spline.integral(), spline.mean()) == pytest.approx((400, 4))
    assert np.isnan(spline([[np.nan, 0, 0], [np.inf, 0, 0], [5, 0, 0]])).all()
