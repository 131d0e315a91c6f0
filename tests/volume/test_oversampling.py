"""A large scan that the scanner interpolated is fitted at about its acquired matrix."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal
from volumes import ball, image, noise, rms, shells

import neurotpst as nt
from neurotpst.imagefiles import foreground
from neurotpst.volume import oversampling
from neurotpst.volume.backends import differences

AFFINE = np.diag([1, 0.5, 0.5, 1])
pytestmark = pytest.mark.filterwarnings("ignore:The image does not show its noise")


def zero_filled(volume):
    return signal.resample(signal.resample(volume, 64, axis=1), 64, axis=2)


TRUTH = zero_filled(shells(32))
NOISY = TRUTH + 0.1 * zero_filled(noise((32,) * 3))
MASK = ball(32).repeat(2, axis=1).repeat(2, axis=2)


def denoise(volume, **settings):
    return nt.denoise(image(volume, AFFINE), image(MASK, AFFINE), **settings)


@pytest.fixture
def thinned(monkeypatch):
    monkeypatch.setattr(oversampling, "_MIN_VOXELS", 1000)
    monkeypatch.setattr(oversampling, "_SAMPLE_EDGE", 48)


@pytest.fixture(scope="module")
def whole():
    return denoise(NOISY, n_bootstrap=12)


def test_it_is_as_accurate_and_its_errors_agree(whole, thinned):
    halves = image(1 + (np.indices(MASK.shape)[1] > 30), AFFINE)
    result = denoise(NOISY, n_bootstrap=12, confidence=0.95, atlas_img=halves)
    assert result.sidecar["fitted_voxel_size_mm"] == [1, 1, 1]
    # The outermost voxels have samples on one side only, and keep more of their noise.
    inner = ndimage.binary_erosion(MASK, iterations=2)
    for where, most in ((inner, 1.02), (MASK & ~inner, 1.3)):
        errors = [rms((each.img.get_fdata() - TRUTH)[where]) for each in (result, whole)]
        assert errors[0] < most * errors[1]
    ses = [rms(each.se_img.get_fdata()[MASK]) for each in (result, whole)]
    assert ses[0] == pytest.approx(ses[1], rel=0.2)
    assert (
        np.mean(
            ((result.lower_img.get_fdata() < TRUTH) & (result.upper_img.get_fdata() > TRUTH))[MASK]
        )
        > 0.88
    )
    assert result.regions["n_voxels"] == [MASK[:, :31].sum(), MASK[:, 31:].sum()]
    points = nib.affines.apply_affine(AFFINE, np.argwhere(MASK)[::97])
    assert result.spline(points) == pytest.approx(result.img.get_fdata()[MASK][::97], abs=1e-4)
    assert "Standard errors" in str(result.generate_report())


def test_what_lies_between_the_samples_or_outside_the_mask_is_respected(thinned):
    spiked = NOISY.copy()
    spiked[16, 31, 31] += 2
    result = denoise(np.where(MASK, spiked, 99)).img.get_fdata()
    assert result[16, 31, 31] - TRUTH[16, 31, 31] > 1.7
    np.testing.assert_array_equal(result, denoise(spiked).img.get_fdata())


def test_a_scan_with_noise_or_detail_at_its_own_matrix_is_fitted_whole(thinned):
    stripes = 0.05 * (-1.0) ** np.indices(MASK.shape)[1:].sum(axis=0)
    for volume in (TRUTH + 0.1 * noise(MASK.shape), NOISY + stripes):
        assert "fitted_voxel_size_mm" not in denoise(volume).sidecar


def test_a_sample_of_a_large_fit_tells_its_width(monkeypatch):
    scan = image(shells(60) + 0.2 * noise((60,) * 3)), image(np.ones((60,) * 3))
    everywhere = nt.denoise(*scan).sidecar
    monkeypatch.setattr(differences, "_MAX_VOXELS_MEASURED", 1000)
    sampled = nt.denoise(*scan).sidecar
    assert sampled["edf"] != everywhere["edf"]
    assert sampled["edf"] == pytest.approx(everywhere["edf"], rel=0.25)
    assert sampled["equivalent_fwhm_mm"] == pytest.approx(everywhere["equivalent_fwhm_mm"], rel=0.1)


def test_the_foreground_of_a_large_grid_holds_the_object(monkeypatch):
    inside = np.pad(ball(41), 10)
    monkeypatch.setattr(foreground, "_MOST_VOXELS", 100_000)
    monkeypatch.setattr(foreground, "_THINNEST_HALVED", 40)
    found = foreground.find_foreground(inside + 0.05 * noise(inside.shape))
    assert found[inside].all()
    assert not found[~ndimage.binary_dilation(inside, np.ones((3, 3, 3)), 3)].any()
