import numpy as np
import pytest
from designs import design_matrix
from volumes import ball, noise, waves

import neurotpst as nt
from neurotpst.mesh.grid import Grid
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.runtime.compiled import threads
from neurotpst.solve.iterative import conjugate
from neurotpst.solve.iterative.space import SoftSpace
from neurotpst.solve.iterative.system import IterativeSystem
from neurotpst.spline.numbering import number_coefficients
from neurotpst.spline.soft_penalty import soft_penalty_matrix


def system_on(mask, degree=2, step=2, weights=None):
    mesh, located = lattice_mesh(mask, Grid(mask.shape, np.diag([2, 2, 3, 1.0])), [step] * 3)
    weights = np.ones(mask.sum()) if weights is None else weights
    return IterativeSystem(SoftSpace(mesh, degree, located), weights)


@pytest.mark.parametrize(
    ("degree", "step", "penalty", "n_columns", "missing"),
    [
        (2, 2, 0.01, 1, 0),
        (2, 2, 1, 19, 0.3),
        (2, 2, 1e4, 2, 0),
        (3, 3.5, 0.3, 1, 0),
        (1, 1, 1, 1, 0),
    ],
)
def test_the_solution_agrees_with_a_dense_solve(degree, step, penalty, n_columns, missing):
    mask, rng = ball(10), np.random.default_rng(0)
    weights = 1.0 * (rng.random(mask.sum()) >= missing)
    values = waves(10)[mask][:, None] + rng.normal(0, 0.2, (mask.sum(), n_columns))
    system = system_on(mask, degree, step, weights)

    mesh = system.space.mesh
    basis = design_matrix(system.space.located, number_coefficients(mesh, degree), degree).toarray()
    matrix = basis.T * weights @ basis + penalty * soft_penalty_matrix(mesh, degree).toarray()
    expected = basis @ np.linalg.solve(matrix, basis.T * weights @ values)
    fitted = system.fitted(system.coefficients(values, penalty))
    np.testing.assert_allclose(fitted, expected, atol=2e-3)


def test_threads_do_not_change_a_bit():
    mask = ball(40)
    values, results = (waves(40) + 0.2 * noise(mask.shape))[mask][:, None], []
    for n_jobs in (1, 2):
        with threads(n_jobs):
            system = system_on(mask)
            results.append(system.coefficients(values, 0.2))
    assert len(system.space.order.slabs) > 1
    np.testing.assert_array_equal(*results)


def test_a_solver_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(conjugate, "MAX_STEPS", 4)
    mask = ball(10)
    with pytest.raises(nt.ConvergenceError, match="did not converge"):
        system_on(mask).coefficients(noise(mask.shape)[mask][:, None], 1.0)


@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e12])
def test_steps_do_not_grow_with_the_penalty(monkeypatch, penalty):
    monkeypatch.setattr(conjugate, "MAX_STEPS", 100)
    mask = ball(24)
    system = system_on(mask)
    fitted = system.fitted(system.coefficients(noise(mask.shape)[mask][:, None], penalty))
    assert fitted.std() < 0.1
