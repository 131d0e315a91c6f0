import numpy as np
import pytest
from scipy import ndimage
from volumes import ball, image, noise

import neurotpst as nt

MASK = ball(20)
ANATOMY = np.sign(noise(MASK.shape, seed=7, fwhm=7))
NOISY = 3 + ndimage.gaussian_filter(ANATOMY, 1) + 0.3 * noise(MASK.shape)


def reported(volume, guide):
    result = nt.denoise(image(volume), image(MASK), guide_img=guide, fwhm=6)
    return result.sidecar, str(result.generate_report())


@pytest.mark.parametrize("is_series", [False, True])
def test_the_report_shows_what_the_guide_contributed(is_series):
    volume = np.stack([noise(MASK.shape), NOISY], axis=-1) if is_series else NOISY
    sidecar, page = reported(volume, image(ANATOMY))
    record = sidecar["guide"][1] if is_series else sidecar["guide"]
    assert f"It explained {record['share_explained']:.0%}" in page
    assert 'alt="The guide\'s term in three planes"' in page


def test_a_useless_guide_is_said_to_be_so_and_none_has_no_section():
    assert "contributed nothing" in reported(NOISY, image(noise(MASK.shape, seed=9)))[1]
    assert 'id="guide"' not in reported(NOISY, None)[1]
