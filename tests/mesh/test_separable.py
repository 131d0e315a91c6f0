import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from neurotpst.mesh.filters import blur
from neurotpst.mesh.separable import along_axes
from neurotpst.runtime.compiled import elementwise, threads

LENGTHS = st.tuples(*[st.integers(1, 37)] * 3)


@given(LENGTHS, LENGTHS, st.integers(0, 40))
def test_it_is_the_product_for_any_shapes_and_bands(old, new, reach):
    rng = np.random.default_rng(0)
    volume = rng.normal(size=old)
    matrices = [
        rng.normal(size=(m, n)) * (abs(np.subtract.outer(np.arange(m), np.arange(n))) <= reach)
        for m, n in zip(new, old, strict=True)
    ]
    exact = np.einsum("xyz,ax,by,cz->abc", volume, *matrices, optimize=True)
    np.testing.assert_allclose(along_axes(volume, matrices), exact, atol=1e-5 * abs(exact).max())


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_blur_is_scipys(n_jobs):
    volume = np.random.default_rng(0).normal(size=(70, 61, 50))
    with threads(n_jobs):
        found = blur(volume, np.array([0.5, 2, 3]))
    exact = ndimage.gaussian_filter(volume, (0.5, 2, 3), mode="constant")
    np.testing.assert_allclose(found, exact, atol=1e-5)


@pytest.mark.parametrize("shape", [(0,), (5,), (300_001,), (70, 61, 50)])
def test_work_in_pieces_is_the_same_to_the_last_bit(shape):
    first, second = np.random.default_rng(0).random((2, *shape))
    np.testing.assert_array_equal(elementwise(np.hypot, first, second), np.hypot(first, second))
