import numpy as np
import pytest

from neurotpst.mesh.filters import sds_that_correlate
from neurotpst.noise.chance import FALSE_ALARMS, chance_deviate, chance_squares
from neurotpst.noise.model import NARROWEST, SLIGHT_CORRELATION


@pytest.mark.parametrize(("n_places", "n_terms"), [(1, 1), (100, 1), (10, 12)])
def test_noise_passes_the_threshold_in_the_stated_share_of_searches(n_places, n_terms):
    noise = np.random.default_rng(0).standard_normal((40_000, n_places, n_terms), np.float32)
    largest = np.square(noise).sum(axis=2).max(axis=1)
    # 400 alarms are expected, with an SD of 20.
    assert np.mean(largest > chance_squares(n_places, n_terms)) == pytest.approx(
        FALSE_ALARMS, rel=0.15
    )


def test_one_place_has_the_tabulated_two_sided_quantile():
    assert chance_deviate(1) == pytest.approx(2.5758, abs=1e-4)


def test_the_narrowest_filter_gives_the_slightest_correlation():
    assert sds_that_correlate(np.array([SLIGHT_CORRELATION])) == pytest.approx(NARROWEST, rel=1e-3)
