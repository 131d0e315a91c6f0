"""The default fit on things that training never had, and at borders."""

import numpy as np
import pytest
from scipy import ndimage
from volumes import ball, centred, denoised, image, noise, rms, shells

import neurotpst as nt
from neurotpst.simulate.phantom import with_noise
from neurotpst.volume.adaptive.network import WEIGHTS_VERSION

X, Y, Z = centred(40)
CUBE = np.ones(X.shape, bool)


@pytest.mark.parametrize("fwhm", [0, 4])
def test_pure_noise_gives_no_lesion(fwhm):
    result = nt.denoise(image(noise(X.shape, 3, fwhm)), image(ball(40)))
    fitted = result.img.get_fdata()[ball(40)]
    assert fitted.std() < (0.25 if fwhm else 0.1)
    assert abs(fitted).max() < (1.5 if fwhm else 0.75)
    assert result.sidecar["noise_model"]["sd"] == pytest.approx(1, rel=0.1)
    assert not result.warnings


@pytest.mark.parametrize(
    "truth",
    [
        shells(40),
        1.0 * (np.maximum(abs(X), abs(Y + Z)) < 9) + (np.hypot(X, Y) < 2),
        np.sin(X / 4) * np.cos(Y / 5) + Z / 20,
    ],
    ids=["shells", "blocks", "waves"],
)
def test_a_noise_free_image_comes_back(truth):
    assert rms(denoised(truth, CUBE) - truth) < 0.01 * truth.std()


@pytest.mark.parametrize("height", [4, -4])
@pytest.mark.parametrize(
    "inside",
    [Z == 0.5, abs(X + 0.6 * Y + 0.3 * Z) < 0.6, abs(np.sqrt(X**2 + Y**2 + Z**2) - 11) < 0.5],
    ids=["flat", "slanted", "curved"],
)
def test_a_sheet_one_voxel_thick_survives(inside, height):
    fitted = denoised(height * inside + noise(X.shape), CUBE)
    assert fitted[inside].mean() / height > 0.8
    assert rms(fitted[~ndimage.binary_dilation(inside, iterations=4)]) < 0.2


def test_a_tumour_keeps_its_rim_and_its_core():
    radii = np.sqrt(X**2 + Y**2 + Z**2) + noise(X.shape, 1, fwhm=12)
    core, rim = radii < 6, (radii >= 6) & (radii < 8)
    truth = shells(40) * ~(core | rim) + 0.4 * core + 2.2 * rim
    fitted = denoised(truth + 0.2 * noise(X.shape), CUBE)
    assert fitted[rim].mean() - fitted[core].mean() == pytest.approx(1.8, rel=0.05)
    assert rms((fitted - truth)[core | rim]) < 0.2


def test_bars_of_a_resolution_phantom_stay_apart():
    bars = (np.floor(X / 2) % 2 == 0) & (abs(Y) < 10) & (abs(Z) < 10)
    case = with_noise(1.0 + bars, CUBE, image(X).affine, 0.25, 0, seed=0)
    assert case.rmse(denoised(case.noisy, CUBE)) < 0.6 * case.rmse(case.best_gaussian()[1])


def test_what_lies_across_a_border_reaches_a_region_only_as_its_noise_level():
    labels, noisy = image(1 + (X + 0.5 * Y > 3)), shells(40) + 0.2 * noise(X.shape)
    own = labels.get_fdata() == 1
    first, second = (
        denoised(volume, CUBE, labels_img=labels) for volume in (noisy, noisy + 50 * ~own)
    )
    np.testing.assert_allclose(first[own], second[own], atol=0.002)


def test_missing_values_do_not_reach_the_result():
    missing, noisy = noise(X.shape, 1, fwhm=5) > 1.3, shells(40) + 0.2 * noise(X.shape)
    first, second = (
        denoised(np.where(missing, value, noisy), CUBE, missing_img=image(missing))
        for value in (0.5, 1e6)
    )
    np.testing.assert_array_equal(first, second)


def test_the_run_names_the_weights_and_shows_where_it_smoothed():
    result = nt.denoise(image(4.0 * (X > 0) + noise(X.shape)), image(CUBE))
    assert result.sidecar["steering"]["weights_version"] == WEIGHTS_VERSION
    page = str(result.generate_report())
    assert f"weights version {WEIGHTS_VERSION}" in page
    assert 'id="steering"' in page
    linear = nt.denoise(image(noise(X.shape)), image(CUBE), fwhm=6)
    assert linear.sidecar["steering"] is None
    assert "trained network" not in str(linear.generate_report())
