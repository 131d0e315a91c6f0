from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from volumes import noise, random_tensors, rms

from neurotpst.errors import ConvergenceError
from neurotpst.runtime.compiled import threads
from neurotpst.solve.differences import conjugate
from neurotpst.solve.differences.conjugate import StencilEquations
from neurotpst.solve.differences.stencil import ENTRIES, Stencil


def roughness_matrix(region, tensors):
    """Σ tr(HWHW) written out, and which of its unknowns are voxels. The others are the rim's."""
    inside, steps = np.pad(region, 2), np.eye(3, dtype=int)
    # A point beside the region has a value of its own if what it touches hangs together.
    parts = ndimage.generic_filter(
        inside * 1, lambda box: ndimage.label(box.reshape(3, 3, 3))[1], 3
    )
    present = inside | (parts == 1)
    numbers, count = np.cumsum(present).reshape(present.shape) - 1, np.count_nonzero(present)
    matrix = np.zeros((count, count))
    for centre, tensor in zip(np.argwhere(inside), tensors[:, ENTRIES], strict=True):
        hessian = np.zeros((3, 3, count))
        for a, b in product(range(3), repeat=2):
            i, j = np.array(list(product((-1, 0, 1), (0,) if a == b else (-1, 0, 1)))).T
            places = tuple((centre + np.outer(i, steps[a]) + np.outer(j, steps[b])).T)
            if present[places].all():
                hessian[a, b, numbers[places]] = 3 * i * i - 2 if a == b else i * j / 4
        halves = np.einsum("abm,bc->acm", hessian, tensor)
        matrix += halves.reshape(9, -1).T @ halves.swapaxes(0, 1).reshape(9, -1)
    return matrix, inside[present]


@given(st.integers(0, 999), st.sampled_from([0.1, 1, 8]))
def test_the_fit_minimises_the_written_out_objective(seed, size):
    rng = np.random.default_rng(seed)
    region = ndimage.gaussian_filter(rng.normal(size=(5, 6, 5)), 0.8) > -0.1
    count = np.count_nonzero(region)
    values, tensors = rng.normal(size=count), random_tensors(rng, count)
    roughness, is_voxel = roughness_matrix(region, size * tensors)
    equations = StencilEquations(stencil := Stencil(region), np.ones(count, bool), tensors, size)
    guesses = stencil.continued(values)[np.sort(np.r_[stencil.places, stencil.rim])]
    weights = np.where(is_voxel, 1, conjugate.WEIGHT_OF_A_GUESS)
    exact = np.linalg.solve(np.diag(weights) + roughness, weights * guesses)[is_voxel]
    for start in (None, exact + 0.1 * rng.normal(size=count)):
        found = equations.fit(values, 1e-5, start)[stencil.places]
        np.testing.assert_allclose(found, exact, atol=5e-3)


@pytest.fixture(scope="module")
def large():
    region = np.ones((70, 50, 50), bool)
    stencil, tensors = Stencil(region), random_tensors(np.random.default_rng(0), region.size)
    assert len(stencil.slabs) > 1
    equations, values = StencilEquations(stencil, region.ravel(), tensors, 3.0), noise(region.shape)
    return lambda tolerance: equations.fit(values.ravel(), tolerance)[stencil.places]


def test_the_tolerance_is_in_noise_sds(large):
    assert 1e-3 < rms(large(1e-2) - large(1e-5)) < 2e-2


def test_threads_do_not_change_the_result(large):
    with threads(1):
        alone = large(1e-2)
    with threads(2):
        np.testing.assert_array_equal(large(1e-2), alone)


def test_a_solve_that_does_not_converge_says_so(large, monkeypatch):
    monkeypatch.setattr(conjugate, "MAX_STEPS", 3)
    with pytest.raises(ConvergenceError, match="did not converge in 3 steps"):
        large(1e-2)
