"""The report of a joint fit."""

import numpy as np
import pytest
from dynamics import MASK, fit, noise_of, spot, truth

from neurotpst.image.views import series_views


def test_it_shows_the_components_and_a_local_components_own_curve():
    clean = truth() + spot(1.2)[..., None] * 0.5 * (-1) ** np.arange(12)
    noisy = clean + noise_of(fwhm=0)
    noisy[:, :, :4, 3] = np.nan
    result = fit(noisy)
    page = str(result.generate_report())
    assert page.count("The time course of component") == 2
    assert "A local component, at (" in page
    assert "jointly in space and time" in page

    fitted, components = result._estimate.maps["fit"], result._estimate.pictures["components"]
    views = series_views(result._inputs, fitted, components, result.sidecar["series"])
    assert np.array_equal(np.isfinite(views.components[0]), MASK)
    before, after = list(views.curves.values())[3]
    assert after == pytest.approx(before, abs=0.12)
    assert (np.diff(after)[::2] < -0.1).all()
