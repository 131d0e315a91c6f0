"""The whole product on reconstructions, whose noise owes nothing to the noise model."""

import warnings

import numpy as np
import pytest
from bounds import missed
from reconstructions import run, scans
from scipy import ndimage
from volumes import ball, image, noise, waves

import neurotpst as nt
from neurotpst.arrays import rms

pytestmark = pytest.mark.filterwarnings("error::neurotpst.NeurotpstWarning")


def error(scan, volume=None, **settings):
    return scan.rmse(run(scan, volume, **settings).img.get_fdata())


@pytest.mark.parametrize(
    ("name", "most"),
    [
        *((name, 1.06) for name in ("osem", "unfiltered", "amyloid", "fbp")),
        *(pytest.param(name, 1.06, marks=pytest.mark.slow) for name in ("resampled", "high-count")),
        ("psf", 1.3),
        missed("psf", 1.06, reason="Its level is read at 1.22, which gives 1.23 times the error."),
    ],
)
def test_no_option_comes_near_a_replicate(name, most):
    scan, other = scans(name)
    if name == "psf":
        # Modelled blur makes noise as wide as the anatomy. In so small a head it is doubted.
        warnings.filterwarnings("ignore", "The image does not show its noise")
    blind = error(scan)
    assert blind < most * error(scan, replicate_img=other.image(other.noisy))
    assert blind < 0.9 * scan.rmse(scan.noisy)


@pytest.mark.parametrize("stated", [0, 2, 6.5, 10])
def test_the_image_overrules_a_wrong_width_and_says_so(stated):
    scan, _ = scans("osem")
    with pytest.warns(nt.NeurotpstWarning, match="not the width given"):
        result = run(scan, noise_fwhm=stated)
    model = result.sidecar["noise_model"]
    assert model["source"] == "estimated"
    assert model["sd"] == pytest.approx(scan.rmse(scan.noisy), rel=0.2)


def test_the_nominal_filter_is_borne_out():
    assert run(scans("osem")[0], noise_fwhm=4).sidecar["noise_model"]["source"] == "estimated"


def test_three_widths_follow_the_stored_axes():
    mask, affine = ball(36), np.array([[0, 0, 2, 0], [-2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1.0]])
    noisy = image(waves(36) + 0.2 * noise(mask.shape, fwhm=(5, 3, 0)), affine)
    result = nt.denoise(noisy, image(mask, affine), noise_fwhm=(5, 3, 0))
    np.testing.assert_allclose(result.sidecar["noise_model"]["fwhm_mm"], (5, 3, 0), rtol=0.12)


def test_rounding_and_wrong_voxel_sizes_change_little():
    scan, _ = scans("osem")
    right = error(scan)
    assert error(scan, np.rint(50 * scan.noisy) / 50) < 1.03 * right
    large = np.diag([20, 20, 20, 1.0])
    result = nt.denoise(image(scan.noisy, large), image(scan.mask, large))
    assert scan.rmse(result.img.get_fdata()) < 1.03 * right


def test_a_resampled_scan_gets_cells_by_its_resolution():
    scan, _ = scans("osem")
    box = np.s_[8:44, 8:44, 8:40]
    noisy, truth, mask = (
        ndimage.zoom(each[box].astype(float), 2, order=1)
        for each in (scan.noisy, scan.truth, scan.mask)
    )
    inside = mask > 0.5
    result = nt.denoise(image(noisy, np.eye(4)), image(inside, np.eye(4)))
    assert min(result.sidecar["mesh"]["cell_size_mm"]) > 3.5
    assert rms((result.img.get_fdata() - truth)[inside]) < 0.8 * rms((noisy - truth)[inside])


def test_a_hot_spot_does_not_set_the_smoothing_far_from_it():
    scan, _ = scans("osem")
    away = np.linalg.norm(
        np.indices(scan.mask.shape) - np.reshape((20, 28, 24), (3, 1, 1, 1)), axis=0
    )
    spot, far = 100 * ndimage.gaussian_filter(1.0 * (away < 2.5), 1), scan.mask & (away > 9)
    plain, hot = (run(scan, scan.noisy + each).img.get_fdata() for each in (0, spot))
    assert rms((hot - scan.truth)[far]) < 1.05 * rms((plain - scan.truth)[far])
    assert (hot - plain)[away < 2.5].mean() == pytest.approx(spot[away < 2.5].mean(), rel=0.03)


def test_one_wild_voxel_does_not_flatten_the_image():
    mask, truth = ball(36), waves(36)
    noisy = truth + 0.2 * noise(mask.shape)
    noisy[8, 18, 18] = 1e4
    with pytest.warns(nt.NeurotpstWarning) as given:
        fitted = nt.denoise(image(noisy), image(mask)).img.get_fdata()
    assert "single voxels" in str(given[0].message)
    assert given[0].filename == __file__
    assert rms((fitted - truth)[20:][mask[20:]]) < 0.07


DOUBTED = pytest.mark.xfail(
    strict=True,
    raises=nt.NeurotpstWarning,
    reason="In so small a head, two of the eight scans draw the warning of an uncertain level.",
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["osem", pytest.param("fbp", marks=DOUBTED)])
def test_standard_errors_match_repeated_reconstructions_in_cold_and_hot_regions(name):
    cases = scans(name, 8)
    mask, truth = cases[0].mask, cases[0].truth[cases[0].mask]
    spread = np.std([run(case).img.get_fdata()[mask] for case in cases], axis=0, ddof=1)
    se = run(cases[0], n_bootstrap=32).se_img.get_fdata()[mask]
    for region in (truth < np.quantile(truth, 0.25), truth > np.quantile(truth, 0.75)):
        assert rms(se[region]) == pytest.approx(rms(spread[region]), rel=0.25)
