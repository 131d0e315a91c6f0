"""The methods paragraph says only what was done."""

import pytest
from volumes import ball, image, noise, waves

import neurotpst as nt
from neurotpst.report.wording import methods

MASK = ball(30)
NOISY = waves(30) + 0.2 * noise(MASK.shape, fwhm=4)


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
@pytest.mark.parametrize("stated", [4, 9, 0])
def test_a_width_that_was_only_checked_is_not_stated(stated):
    said = methods(nt.denoise(image(NOISY), image(MASK), noise_fwhm=stated).sidecar)
    assert "The noise was taken to be" not in said
    assert "The noise was estimated" in said


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
def test_a_width_that_a_small_mask_needed_is_stated():
    small = nt.denoise(image(NOISY[:8, :8, :8]), image(MASK[:8, :8, :8] | True), noise_fwhm=4)
    said = methods(small.sidecar)
    assert "level was estimated from the data. The noise was taken to be filtered" in said


def test_a_guide_that_added_nothing_is_not_stated():
    result = nt.denoise(image(NOISY), image(MASK), guide_img=image(noise(MASK.shape, 5)))
    assert result.sidecar["guide"]["share_explained"] == 0
    assert "anatomical" not in methods(result.sidecar)
