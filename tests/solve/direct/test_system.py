import numpy as np
import pytest
from designs import design_matrix
from exact_cases import box_mesh, noisy_wave, points_in, random_polynomial, read_tables_mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from neurotpst import Mesh
from neurotpst.estimate.penalty import choose_penalty
from neurotpst.estimate.standard_errors import corrected_residuals
from neurotpst.mesh.faces import FACE_CORNERS
from neurotpst.mesh.locate import Located
from neurotpst.solve.direct import system as direct
from neurotpst.solve.direct.fronts import count_variables
from neurotpst.solve.direct.space import DirectSpace
from neurotpst.solve.direct.system import DirectSystem
from neurotpst.spline.bernstein import multi_indices
from neurotpst.spline.energy import energy_blocks
from neurotpst.spline.evaluate import evaluate
from neurotpst.spline.smoothness import smoothness_conditions
from neurotpst.spline.soft_penalty import soft_penalty_matrix

orders = st.integers(1, 5).flatmap(lambda d: st.tuples(st.just(d), st.integers(0, d - 1)))


def dense_smoother(system, penalty, weights):
    """The dimension and the hat matrix, by the textbook's route."""
    space = system.space
    mesh, degree, numbering = space.mesh, space.degree, space.numbering
    basis, energy = np.eye(space.n_coefficients), np.zeros((space.n_coefficients,) * 2)
    np.add.at(energy, (numbering[:, :, None], numbering[:, None]), energy_blocks(mesh, degree))
    if space.smoothness == "soft":
        energy = soft_penalty_matrix(mesh, degree).toarray()
    elif space.smoothness:
        conditions = smoothness_conditions(mesh, degree, space.smoothness, numbering)[0]
        basis = linalg.null_space(conditions.toarray(), rcond=1e-11)
    design = design_matrix(system.located, numbering, degree) @ basis
    matrix = design.T * weights @ design + penalty * basis.T @ energy @ basis
    return basis.shape[1], design @ np.linalg.solve(matrix, design.T * weights)


@pytest.mark.parametrize(("degree", "smoothness"), [(3, 0), (3, "soft"), (3, 1), (4, 1), (4, 2)])
def test_agrees_with_a_dense_computation(degree, smoothness):
    mesh = box_mesh((3, 2, 2))
    points, values = noisy_wave(mesh, 12)
    weights = np.random.default_rng(1).uniform(0.2, 2, len(points))
    system = DirectSystem(mesh, degree, smoothness, mesh.locate(points), weights)
    dimension, hat = dense_smoother(system, 0.03, weights)
    assert system.dimension == dimension
    assert np.allclose(
        system.fitted(system.coefficients(values[:, None], 0.03))[:, 0], hat @ values
    )
    assert np.allclose(system.leverage(0.03), hat.diagonal())
    assert system.edf(0.03) == pytest.approx(hat.trace())


@pytest.mark.parametrize("smoothness", [0, 1, "soft"])
@pytest.mark.parametrize("largest_spectrum", [0, 10_000])
def test_the_gcv_curve_is_the_formula_on_both_routes(smoothness, largest_spectrum, monkeypatch):
    monkeypatch.setattr(direct, "_LARGEST_SPECTRUM", largest_spectrum)
    mesh = box_mesh()
    points, values = noisy_wave(mesh, 15)
    system = DirectSystem(mesh, 3, smoothness, mesh.locate(points))
    choice = choose_penalty(system, values[:, None], "gcv", np.random.default_rng(0))
    assert (system.spectrum is None) == (largest_spectrum == 0)
    assert choice.penalty == choice.penalties[choice.scores.argmin()]
    for penalty, score in zip(choice.penalties[::6], choice.scores[::6], strict=True):
        hat = dense_smoother(system, penalty, 1)[1]
        squares = np.square(values - hat @ values).sum()
        assert score == pytest.approx(720 * squares / (720 - hat.trace()) ** 2, rel=1e-5)


def test_the_block_cv_curve_is_the_error_of_refits():
    mesh = box_mesh()
    points, values = noisy_wave(mesh, 15)
    system = DirectSystem(mesh, 3, 1, mesh.locate(points))
    choice = choose_penalty(system, values[:, None], "block-cv", np.random.default_rng(4))
    folds = np.repeat(np.random.default_rng(4).permutation(48) % 5, 15)
    misses = [
        (values - dense_smoother(system, choice.penalty, folds != fold)[1] @ values)[folds == fold]
        for fold in range(5)
    ]
    assert choice.scores.min() == pytest.approx(np.square(np.concatenate(misses)).mean())


def test_residuals_are_scaled_by_the_variance_that_they_keep():
    mesh = box_mesh()
    points, values = noisy_wave(mesh, 10)
    system = DirectSystem(mesh, 3, 0, mesh.locate(points))
    maker = np.eye(480) - dense_smoother(system, 0.01, 1)[1]
    expected = maker @ values / np.linalg.norm(maker, axis=1)
    assert np.allclose(corrected_residuals(system, values[:, None], 0.01)[:, 0], expected, 1e-3)


@given(orders, st.integers(0, 999))
def test_polynomials_come_back_exactly_without_a_penalty(order, seed):
    mesh, truth = box_mesh((2, 2, 1), seed=seed), random_polynomial(order[0], seed)
    points = points_in(mesh, 120, seed)
    system = DirectSystem(mesh, *order, mesh.locate(points))
    values = truth(points)[:, None]
    assert abs(system.fitted(system.coefficients(values, 0)) - values).max() < 1e-10


@given(orders, st.integers(0, 999))
def test_derivatives_up_to_the_smoothness_do_not_jump(order, seed):
    (degree, smoothness), mesh = order, box_mesh((2, 2, 1), seed=seed)
    points, values = noisy_wave(mesh, seed=seed)
    system = DirectSystem(mesh, degree, smoothness, mesh.locate(points))
    coefficients = system.coefficients(values[:, None], 1e-3)
    one, apex, other, _ = mesh.interior_faces.T
    on_faces = [0.2, 0.3, 0.5] @ mesh.vertices[mesh.tetrahedra[one[:, None], FACE_CORNERS[apex]]]
    sides = [mesh.locate(on_faces, near) for near in (one, other)]
    assert np.array_equal(sides[1].tetrahedra, other)
    for derivative in multi_indices(smoothness)[:, 1:]:
        near, far = (
            evaluate(
                side,
                system.space.numbering,
                degree,
                coefficients,
                mesh.barycentric_gradients.repeat(derivative, axis=2),
            )
            for side in sides
        )
        assert abs(near - far).max() < 1e-9 * (1 + abs(near).max())


@pytest.mark.parametrize("jitter", [0, 1e-5, 1e-3])
def test_the_dimension_survives_nearly_dependent_conditions(jitter):
    mesh = box_mesh((3, 2, 2), jitter)
    system = DirectSystem(mesh, 3, 1, mesh.locate(points_in(mesh, 5)))
    assert system.dimension == dense_smoother(system, 1, 1)[0]


def test_pieces_that_share_only_a_vertex_share_its_coefficient():
    box = box_mesh(jitter=0)
    vertices, numbers = np.unique([*box.vertices, *box.vertices + 2], axis=0, return_inverse=True)
    mesh = Mesh(vertices, numbers.ravel()[np.vstack([box.tetrahedra, box.tetrahedra + 27])])
    system = DirectSystem(mesh, 3, 1, mesh.locate(points_in(mesh, 5)))
    assert system.dimension == dense_smoother(system, 1, 1)[0]


def test_points_without_weight_or_outside_may_be_nan():
    mesh = box_mesh()
    points, values = noisy_wave(mesh)
    located, row = mesh.locate(points), np.arange(len(points)) % 5
    holed = Located(np.where(row == 0, -1, located.tetrahedra), located.barycentric)
    system = DirectSystem(mesh, 3, 1, holed, 1.0 * (row != 1))
    plain = DirectSystem(mesh, 3, 1, located.subset(row > 1))
    fit = system.coefficients(np.where(row > 1, values, np.nan)[:, None], 0.1)
    assert np.allclose(fit, plain.coefficients(values[row > 1, None], 0.1))
    assert not system.leverage(0.1)[row <= 1].any()


@pytest.mark.shared_data
@pytest.mark.parametrize(
    ("name", "degree", "smoothness", "dimension"),
    [
        ("horseshoe_504", 3, 1, 323),
        ("horseshoe_504", 4, 1, 1524),
        ("brain_317", 3, 1, 75),
        ("brain_317", 4, 0, 4247),
        ("brain_317", 4, 1, 720),
        ("brain_317", 5, 0, 7941),
        pytest.param("brain_317", 5, 1, 2212, marks=pytest.mark.slow),
        pytest.param("brain_317", 6, 1, 4859, marks=pytest.mark.slow),
    ],
)
def test_dimensions_on_the_papers_meshes(shared, name, degree, smoothness, dimension):
    space = DirectSpace(read_tables_mesh(shared / "data/meshes" / name), degree, smoothness)
    assert count_variables(space.fronts) == dimension
