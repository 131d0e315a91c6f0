import nibabel as nib
import numpy as np
import pytest
from volumes import ball, denoised, image, noise, rms, waves

import neurotpst as nt

MASK, TRUTH = ball(36), waves(36)


def run(fwhm, sd=0.2, **settings):
    noisy = TRUTH + sd * noise(MASK.shape, fwhm=fwhm)
    result = nt.denoise(image(noisy), image(MASK), adaptive=False, **settings)
    return result.sidecar["noise_model"], rms((result.img.get_fdata() - TRUTH)[MASK])


@pytest.mark.parametrize("fwhm", [(0, 0, 0), (3, 3, 3), (4, 4, 4), (5, 4, 0)])
@pytest.mark.filterwarnings("error::neurotpst.NeurotpstWarning")
def test_the_filter_and_the_level_are_found_from_the_image(fwhm):
    model, error = run(fwhm)
    assert model["kind"] == ("filtered" if any(fwhm) else "white")
    np.testing.assert_allclose(model["fwhm_mm"], fwhm, rtol=0.05)
    assert model["sd"] == pytest.approx(0.2, rel=0.12)
    assert error < 0.11


@pytest.mark.filterwarnings("error::neurotpst.NeurotpstWarning")
def test_a_known_filter_and_a_replicate_come_near_the_best_penalty():
    best = min(run(4, penalty=penalty)[1] for penalty in np.geomspace(0.3, 10, 5))
    replicate = image(TRUTH + 0.2 * noise(MASK.shape, seed=1, fwhm=4))
    for settings in ({"noise_fwhm": 4}, {"replicate_img": replicate}):
        model, error = run(4, **settings)
        assert error < 1.04 * best
        assert model["sd"] == pytest.approx(0.2, rel=0.08)


@pytest.mark.parametrize("given", [3, 5])
def test_a_wrong_width_is_pointed_out_and_still_helps(given):
    with pytest.warns(nt.NeurotpstWarning, match="not the width given"):
        assert run(4, noise_fwhm=given)[1] < 0.13


def test_three_widths_follow_the_stored_axes():
    affine = np.array([[0, 0, 2, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1.0]])
    images = image(TRUTH + 0.2 * noise(MASK.shape, fwhm=(5, 3, 0)), affine), image(MASK, affine)
    for settings in ({}, {"noise_fwhm": (5, 3, 0)}):
        result = nt.denoise(*images, adaptive=False, **settings)
        np.testing.assert_allclose(result.sidecar["noise_model"]["fwhm_mm"], (5, 3, 0), rtol=0.05)
        assert not result.warnings


def test_an_image_that_is_left_unchanged_says_so():
    with pytest.warns(nt.NeurotpstWarning, match="--fwhm.*--noise-fwhm.*--replicate"):
        fitted = denoised(TRUTH, MASK)
    assert rms((fitted - TRUTH)[MASK]) < 0.01


def test_one_wild_voxel_does_not_flatten_the_image():
    noisy = TRUTH + 0.2 * noise(MASK.shape)
    noisy[8, 18, 18] = 1e4
    with pytest.warns(nt.NeurotpstWarning, match="single voxels"):
        fitted = denoised(noisy, MASK)
    assert rms((fitted - TRUTH)[20:][MASK[20:]]) < 0.07


def test_a_warning_points_at_the_line_that_called_the_package():
    with pytest.warns(nt.NeurotpstWarning) as given:
        nt.denoise(image(waves(10)), image(ball(10)), fwhm=500)
    assert given[0].filename == __file__


@pytest.mark.shared_data
@pytest.mark.parametrize("name", ["fdg_cn_template", "florbetapir_miba_template"])
def test_a_smooth_template_is_not_taken_for_noise(shared, name):
    with pytest.warns(nt.NeurotpstWarning, match="--noise-fwhm"):
        result = nt.denoise(shared / f"data/pet/{name}.nii.gz", adaptive=False)
    assert result.metrics["rmse"] < 0.02


@pytest.mark.shared_data
def test_the_detail_of_a_real_asl_image_is_not_taken_for_noise(shared):
    one, other, mask = (
        nib.load(shared / f"data/mri/asl_{name}.nii.gz")
        for name in ("perfusion_half1", "perfusion_half2", "mask")
    )
    with pytest.warns(nt.NeurotpstWarning, match="--replicate"):
        result = nt.denoise(one, mask)
    after, before = (
        rms((img.get_fdata() - other.get_fdata())[mask.get_fdata() > 0])
        for img in (result.img, one)
    )
    assert after < 1.05 * before
