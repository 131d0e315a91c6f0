"""What `denoise` promises of the soft spline."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from volumes import (
    AFFINE,
    VOXELS_PER_MM_FWHM,
    ball,
    centred,
    denoised,
    image,
    noise,
    rms,
    shells,
    waves,
)

import neurotpst as nt
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.backends import differences, kinks
from neurotpst.volume.steering import adaptation
from phantoms.templates import with_noise


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("gap", range(6, 10))
def test_arms_one_voxel_apart_do_not_leak(gap, axis):
    across, along, _ = np.indices((16, 40, 7))
    mask = (across != gap) | (along > 35)
    volume = np.where(across < gap, 5.0, -5.0)
    fitted = denoised(*(np.moveaxis(a, 0, axis) for a in (volume, mask)), fwhm=8)
    beside = (abs(across - gap) == 1) & (along < 20)
    assert abs(np.moveaxis(fitted, axis, 0) - volume)[beside].max() < 0.05


def test_cells_that_are_wider_than_the_gap_do_not_leak():
    across, along, _ = np.indices((16, 48, 7))
    volume = np.where(across < 7, 5.0, -5.0)
    fitted = denoised(volume, (across != 7) | (along > 43), fwhm=10, cell_size=9, degree=3)
    assert abs(fitted - volume)[(across != 7) & (along < 20)].max() < 0.05


@pytest.mark.parametrize("penalty", [0, 1e-3, 1, 1e3, 1e9, 1e25, "gcv", "block-cv"])
@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
def test_a_plane_comes_back(penalty):
    mask, plane = ball(14), np.tensordot([1, -2, 0.5], centred(14), 1)
    assert abs(denoised(plane, mask, penalty=penalty) - plane)[mask].max() < 1e-5 * np.ptp(plane)


@given(st.integers(0, 999), st.sampled_from([1e-3, 1, 1e3, 1e7, 1e20]))
def test_any_mask_keeps_the_mean_of_each_part(seed, penalty):
    rng = np.random.default_rng(seed)
    mask = ndimage.gaussian_filter(rng.normal(size=(12, 12, 12)), rng.uniform(0, 1.2)) > 0.02
    volume = waves(12) + 0.2 * noise(mask.shape, seed)
    fitted = denoised(volume, mask, penalty=penalty)
    parts, count = ndimage.label(mask)
    means = [ndimage.mean(a, parts, range(1, count + 1)) for a in (fitted, volume)]
    np.testing.assert_allclose(*means, atol=1e-5)
    assert abs(fitted - volume)[mask].max() < 2.5


@pytest.mark.parametrize(
    ("fwhm", "voxel"),
    [
        (4, (2, 2, 2)),
        (6, (2, 2, 2)),
        (12, (2, 2, 2)),
        (8, (1.5, 2, 3.5)),
        *((fwhm, (1, 1, 1)) for fwhm in (5.3, 6, 6.4)),
    ],
)
def test_fwhm_removes_as_much_noise_as_that_gaussian(fwhm, voxel):
    affine, white = np.diag([*voxel, 1.0]), noise((44, 44, 44), seed=5)
    result = nt.denoise(image(white, affine), image(np.ones(white.shape), affine), fwhm=fwhm)
    gaussian = ndimage.gaussian_filter(white, fwhm / np.sqrt(8 * np.log(2)) / np.array(voxel))
    inner = (slice(8, -8),) * 3
    assert rms(result.img.get_fdata()[inner]) == pytest.approx(rms(gaussian[inner]), rel=0.06)
    assert result.sidecar["equivalent_fwhm_mm"] == pytest.approx(fwhm, rel=0.03)


def test_fwhm_within_thin_labels_is_that_of_a_gaussian_within_them():
    white = noise((40, 40, 6), seed=5)
    layers = np.broadcast_to(1 + np.arange(6), white.shape)
    fitted = denoised(white, np.ones(white.shape), fwhm=6, labels_img=image(layers))
    gaussian = ndimage.gaussian_filter(white, np.multiply([6, 6, 0], VOXELS_PER_MM_FWHM))
    assert rms(fitted[6:-6, 6:-6]) == pytest.approx(rms(gaussian[6:-6, 6:-6]), rel=0.1)


def test_a_named_amount_is_a_linear_filter():
    mask, one, other = ball(16), shells(16), noise((16, 16, 16))
    fits = [denoised(volume, mask, fwhm=6) for volume in (one, other, one + 3 * other)]
    np.testing.assert_allclose(fits[0] + 3 * fits[1], fits[2], atol=0.01)


def test_gcv_is_near_the_best_penalty_and_adapting_beats_it_and_the_gaussian():
    phantom = with_noise(shells(32), ball(32), AFFINE, 0.2, 0, seed=1)
    noisy, mask = phantom.noisy, phantom.mask
    linear = phantom.rmse(denoised(noisy, mask, adaptive=False))
    best = min(phantom.rmse(denoised(noisy, mask, penalty=p)) for p in np.geomspace(0.01, 1, 7))
    assert linear < 1.02 * best
    assert linear < phantom.rmse(phantom.best_gaussian()[1])
    assert phantom.rmse(denoised(noisy, mask)) < 0.9 * linear


def test_block_cv_chooses_a_useful_penalty():
    truth, mask = waves(20), ball(20)
    noisy = truth + 0.2 * noise(mask.shape)
    errors = [rms((denoised(noisy, mask, penalty=p) - truth)[mask]) for p in ("block-cv", "gcv")]
    assert errors[0] < 1.15 * errors[1]


@pytest.mark.parametrize("settings", [{}, {"degree": 3, "smoothness": 0, "n_tetrahedra": 50}])
@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
def test_labels_keep_their_borders_and_their_means(settings):
    x, y, z = centred(18)
    mask, labels = ball(18), 1 + (x + 0.6 * y > 1) + 2 * (z > 2)
    truth = 10.0 * labels
    noisy = truth + 0.2 * noise(mask.shape)
    result = nt.denoise(image(noisy), image(mask), labels_img=image(labels), **settings)
    fitted = result.img.get_fdata()
    assert rms((fitted - truth)[mask]) < 0.06
    for label in range(1, 5):
        inside = mask & (labels == label)
        assert fitted[inside].mean() == pytest.approx(noisy[inside].mean(), rel=1e-5)
    np.testing.assert_allclose(result.spline(2.0 * np.argwhere(mask)), fitted[mask], rtol=1e-5)


def test_missing_voxels_and_a_tunnel_are_filled():
    x, y, z = centred(36)
    mask, truth = ball(36), 1 + 0.5 * np.sin(x / 9) * np.cos(y / 11) + (z / 25) ** 2
    missing = (np.random.default_rng(0).random(mask.shape) < 0.3) | (np.hypot(x, y) < 5)
    noisy = np.where(missing, np.nan, truth + 0.2 * noise(mask.shape))
    result = nt.denoise(image(noisy), image(mask))
    assert rms((result.img.get_fdata() - truth)[mask & missing]) < 0.03
    assert result.sidecar["missing_voxels"] == (mask & missing).sum()


def test_an_island_without_data_takes_the_nearest_value():
    mask, volume = np.zeros((14, 8, 8), dtype=bool), 7 + 0.01 * noise((14, 8, 8))
    mask[:8] = mask[11:] = True
    volume[11:] = np.nan
    with pytest.warns(nt.NeurotpstWarning, match="cut off from all data"):
        fitted = denoised(volume, mask, fwhm=6)
    np.testing.assert_allclose(fitted[mask], 7, atol=0.05)


def test_frames_get_their_own_penalties_unless_they_share_one():
    mask, truth = ball(18), waves(18)
    frames = [truth + sd * noise(mask.shape, seed) for seed, sd in enumerate([0.05, 0.5])]
    series = np.stack([0 * truth, *frames], axis=-1)
    own = nt.denoise(image(series), image(mask))
    empty, quiet, loud = own.sidecar["penalty"]
    assert empty is None
    assert loud > 5 * quiet
    assert not own.warnings
    np.testing.assert_allclose(own.img.dataobj[..., 2], denoised(frames[1], mask), atol=1e-5)
    assert own.spline.coefficients.shape[1] == 3
    np.testing.assert_array_equal(own.img.dataobj, denoised(series, mask, n_jobs=1))

    shared = nt.denoise(image(series), image(mask), shared_penalty=True)
    (penalty,) = set(shared.sidecar["penalty"])
    assert quiet < penalty < loud
    expected = denoised(frames[0], mask, penalty=penalty)
    np.testing.assert_allclose(shared.img.dataobj[..., 1], expected, atol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"fwhm": 8}])
def test_tiles_agree_with_the_whole_fit(settings, monkeypatch):
    # An adaptive fit stops 0.01 noise SDs from its solution, which would hide what the tiles do.
    monkeypatch.setattr(adaptation, "TOLERANCE", 1e-3)
    mask = np.ones((72, 14, 14), dtype=bool)
    noisy = shells(72)[:, 30:44, 30:44] + 0.2 * noise(mask.shape)
    difference = denoised(noisy, mask, tile_size=18, **settings) - denoised(noisy, mask, **settings)
    assert 0 < rms(difference) < 0.003 * 0.2
    assert abs(difference).max() < 0.05 * 0.2


def test_a_sample_of_a_large_volume_chooses_about_the_same_penalty(monkeypatch):
    mask = ball(48)
    noisy = image(waves(48) + shells(48) + 0.2 * noise(mask.shape))
    by_spectra = nt.denoise(noisy, image(mask), adaptive=False).sidecar["equivalent_fwhm_mm"]
    monkeypatch.setattr(Assessment, "is_like_a_filter", False)
    whole = nt.denoise(noisy, image(mask), adaptive=False).sidecar["equivalent_fwhm_mm"]
    assert by_spectra == pytest.approx(whole, rel=0.1)
    monkeypatch.setattr(kinks, "_SAMPLE_VOXELS", mask.sum() // 3)
    monkeypatch.setattr(kinks, "_SAMPLE_EDGE", 16)
    sampled = nt.denoise(noisy, image(mask), adaptive=False).sidecar["equivalent_fwhm_mm"]
    assert sampled != whole
    assert sampled == pytest.approx(whole, rel=0.1)


def test_a_mesh_that_misses_voxels_is_refused():
    mesh = nt.mesh_from_mask(image(ball(8)), n_tetrahedra=50)
    with pytest.raises(nt.InputError, match="mesh misses"):
        denoised(noise((20, 20, 20)), np.ones((20, 20, 20)), mesh=mesh)


def test_a_step_is_overshot_as_little_as_the_manual_says():
    mask = np.ones((32, 24, 24), dtype=bool)
    step = mask * (np.arange(32) >= 16)[:, None, None] * 1.0
    assert denoised(step, mask, fwhm=6).max() == pytest.approx(1.04, abs=0.015)
    assert denoised(step + 0.2 * noise(mask.shape), mask).mean(axis=(1, 2)).max() < 1.01


def test_a_sample_of_a_large_fit_tells_its_width(monkeypatch):
    scan = image(shells(60) + 0.2 * noise((60,) * 3)), image(np.ones((60,) * 3))
    everywhere = nt.denoise(*scan).sidecar
    monkeypatch.setattr(differences, "_MAX_VOXELS_MEASURED", 1000)
    sampled = nt.denoise(*scan).sidecar
    assert sampled["edf"] != everywhere["edf"]
    assert sampled["edf"] == pytest.approx(everywhere["edf"], rel=0.25)
    assert sampled["equivalent_fwhm_mm"] == pytest.approx(everywhere["equivalent_fwhm_mm"], rel=0.1)
