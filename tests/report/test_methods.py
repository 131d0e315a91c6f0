"""The methods paragraph says only what was done."""

import pytest
from volumes import ball, image, noise, waves

import neurotpst as nt
from neurotpst.report.wording import methods

MASK = ball(30)
NOISY = waves(30) + 0.2 * noise(MASK.shape, fwhm=4)


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
@pytest.mark.parametrize(("stated", "is_true"), [(4, True), (9, False), (0, False)])
def test_a_width_that_the_image_overruled_is_not_stated(stated, is_true):
    said = methods(nt.denoise(image(NOISY), image(MASK), noise_fwhm=stated).sidecar)
    assert ("The noise was taken to be" in said) == is_true
    assert ("The noise was estimated" in said) != is_true


def test_a_guide_that_added_nothing_is_not_stated():
    result = nt.denoise(image(NOISY), image(MASK), guide_img=image(noise(MASK.shape, 5)))
    assert result.sidecar["guide"]["share_explained"] == 0
    assert "anatomical" not in methods(result.sidecar)
