"""`rician` and the map of the noise."""

import nibabel as nib
import numpy as np
import pytest
from volumes import centred, image, noise, rms, waves

import neurotpst as nt
from neurotpst.cli.main import main

X = centred(32)[0]
CUBE = image(np.ones(X.shape))
DIM = X < -3


def magnitude(signal, n_coils=1, seed=0):
    channels = np.random.default_rng(seed).normal(size=(2 * n_coils, *signal.shape))
    channels[0] += signal
    return 10 * np.linalg.norm(channels, axis=0)


@pytest.mark.parametrize(("n_coils", "level"), [(1, 2), (1, 4), (4, 4)])
def test_the_floor_is_removed(n_coils, level):
    scan = image(magnitude(np.where(X < 0, level, 12), n_coils))
    plain, corrected = (nt.denoise(scan, CUBE, rician=n) for n in (False, n_coils))
    assert plain.img.get_fdata()[DIM].mean() > 10.25 * level
    assert corrected.img.get_fdata()[DIM].mean() == pytest.approx(10 * level, rel=0.05)
    assert "floor of the magnitude" in str(corrected.generate_report())
    points = 2.0 * np.argwhere(DIM)
    np.testing.assert_allclose(corrected.spline(points), corrected.img.get_fdata()[DIM], atol=1e-3)


def test_each_frame_of_a_series_loses_its_own_floor():
    levels = np.geomspace(15, 2, 14)
    truth = (0.9 + 0.1 * waves(32))[..., None] * levels
    result = nt.denoise(image(magnitude(truth)), CUBE, series="joint", rician=True, n_bootstrap=2)
    means = [each.mean(axis=(0, 1, 2)) for each in (result.img.get_fdata(), 10 * truth)]
    np.testing.assert_allclose(*means, rtol=0.05)
    assert np.isfinite(result.se_img.get_fdata()).all()


@pytest.mark.parametrize(("n_coils", "level"), [(1, 0.7), (1, 1.3), (4, 3)])
def test_a_stated_level_is_that_of_the_channels(n_coils, level):
    scan = image(magnitude(np.where(X < 0, level, 2 * level + 1), n_coils))
    result = nt.denoise(scan, CUBE, rician=n_coils, noise_sd=10)
    assert result.img.get_fdata()[DIM].mean() == pytest.approx(10 * level, rel=0.05)
    assert result.noise_img.get_fdata()[DIM].mean() == pytest.approx(
        scan.get_fdata()[DIM].std(), rel=0.05
    )


def test_signed_data_get_a_warning():
    with pytest.warns(nt.NeurotpstWarning, match="no magnitude image"):
        nt.denoise(image(X + noise(X.shape)), CUBE, rician=True)


@pytest.mark.parametrize("n_frames", [1, 3, 14])
@pytest.mark.parametrize("fwhm", [0, 4])
def test_the_map_of_the_noise(n_frames, fwhm):
    sds = 0.2 * np.exp(X / 40)[..., None] * np.linspace(1, 2, n_frames)
    draws = np.stack([noise(X.shape, seed, fwhm) for seed in range(n_frames)], axis=-1)
    result = nt.denoise(image(waves(32)[..., None] + sds * draws), CUBE, series="joint")
    assert rms(result.noise_img.get_fdata().reshape(sds.shape) / sds - 1) < 0.12


def test_the_command_takes_both_before_the_image(tmp_path):
    image(magnitude(2 + 0 * X)).to_filename(scan := tmp_path / "scan.nii")
    paths = ["-o", tmp_path / "out.nii", "--save-noise", tmp_path / "sd.nii.gz"]
    assert main(["denoise", "--rician", str(scan), *map(str, paths)]) == 0
    assert nib.load(paths[1]).get_fdata().mean() == pytest.approx(20, rel=0.05)
    # The SD of a Rician variable whose signal is twice σ is 0.914 σ.
    assert nib.load(paths[3]).get_fdata().mean() == pytest.approx(9.14, rel=0.12)
    assert main(["denoise", str(scan), *map(str, paths[:3]), str(scan)]) == 2


@pytest.mark.parametrize("n_coils", [50, 64, 256])
def test_many_coils_give_the_signal_and_no_nan(n_coils):
    signal = np.linspace(8, 40, 32)[:, None, None] * np.ones(X.shape)
    fitted = nt.denoise(image(magnitude(signal, n_coils)), CUBE, rician=n_coils).img.get_fdata()
    assert np.isfinite(fitted).all()
    assert fitted[24:].mean() == pytest.approx(10 * signal[24:].mean(), rel=0.05)


@pytest.mark.parametrize("bright", [8, 20])
@pytest.mark.parametrize("slope", [0, 0.02])
def test_a_dim_tissue_takes_its_sigma_from_a_bright_one(bright, slope):
    sigma = np.exp(slope * centred(32)[1])
    scan = image(sigma * magnitude(np.where(X < 0, 2, bright) / sigma, 4))
    found = nt.denoise(scan, CUBE, rician=4).img.get_fdata()
    assert found[DIM].mean() == pytest.approx(20, rel=0.08)


def test_a_dim_shell_takes_its_sigma_from_the_others():
    shells = np.repeat([20, 9, 4, 2], [1, 4, 4, 4])
    truth = (0.9 + 0.1 * waves(32))[..., None] * shells
    found = nt.denoise(image(magnitude(truth, 4)), CUBE, series="joint", rician=4).img.get_fdata()
    assert found[..., -4:].mean() == pytest.approx(10 * truth[..., -4:].mean(), rel=0.05)


def test_a_frame_on_another_scale_has_its_own_sigma():
    scan = np.stack(
        [magnitude(np.where(X < 0, 2, 9), seed=n) * s for n, s in enumerate([1, 1, 5])], -1
    )
    found = nt.denoise(image(scan), CUBE, series="separate", rician=True).img.get_fdata()
    assert found[DIM].mean(axis=0) == pytest.approx([20, 20, 100], rel=0.05)


def test_more_coils_than_the_image_allows_get_a_warning():
    with pytest.warns(nt.NeurotpstWarning, match="far under the floor.* about 1 at most"):
        nt.denoise(image(magnitude(np.where(X < 0, 0, 8))), CUBE, rician=8)


def test_a_result_that_is_not_finite_is_never_written(tmp_path, monkeypatch):
    monkeypatch.setattr("scipy.special.poch", lambda *_: np.nan)
    image(magnitude(4 + 0 * X)).to_filename(scan := tmp_path / "scan.nii")
    with np.errstate(all="ignore"):
        assert main(["denoise", str(scan), "--rician", "3.21", "-o", str(tmp_path / "out.nii")])
    assert list(tmp_path.iterdir()) == [scan]
