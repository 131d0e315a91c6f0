"""The user's last word: --noise-sd and --strength."""

import numpy as np
import pytest
from reconstructions import run, scans
from volumes import AFFINE, ball, centred, image, noise, rms, shells, waves

import neurotpst as nt
from neurotpst.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::neurotpst.NeurotpstWarning")
MASK, TRUTH = ball(36), shells(36)
NOISY = TRUTH + 0.2 * noise(MASK.shape)


def denoised(volume=NOISY, **settings):
    return nt.denoise(image(volume), image(MASK), **settings)


def removed(result):
    return rms((result.img.get_fdata() - NOISY)[MASK])


def test_a_stated_level_is_binding_and_the_fit_stays_steered():
    result = denoised(noise_sd=0.22)
    np.testing.assert_allclose(result.noise_img.get_fdata()[MASK], 0.22, rtol=1e-6)
    model = result.sidecar["noise_model"]
    assert (model["source"], model["kind"], model["trusted"]) == ("given", "white", True)
    assert result.sidecar["steering"]
    assert "standard deviation was taken to be 0.22" in str(result.generate_report())


def test_the_right_level_serves_as_well_as_a_replicate():
    scan, other = scans("osem")
    stated = run(scan, noise_sd=scan.rmse(scan.noisy))
    told = run(scan, replicate_img=other.image(other.noisy))
    assert scan.rmse(stated.img.get_fdata()) < 1.04 * scan.rmse(told.img.get_fdata())


def test_with_a_level_a_width_is_binding_too():
    model = denoised(noise_sd=0.2, noise_fwhm=(5, 4, 0)).sidecar["noise_model"]
    np.testing.assert_allclose(model["fwhm_mm"], (5, 4, 0), rtol=0.06)


def test_a_map_is_binding_and_a_saved_one_can_be_given_back(tmp_path):
    level = 0.2 * np.exp(centred(36)[0] / 25)
    noisy = TRUTH + level * noise(MASK.shape)
    result = denoised(noisy, noise_sd=image(level))
    np.testing.assert_allclose(result.noise_img.get_fdata()[MASK], level[MASK], rtol=1e-6)
    result.noise_img.to_filename(tmp_path / "sd.nii")
    again = denoised(noisy, noise_sd=tmp_path / "sd.nii")
    np.testing.assert_allclose(again.img.get_fdata(), result.img.get_fdata(), atol=1e-4)


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(("level", "words"), [(0.02, "far more noise"), (2, "far less noise")])
def test_a_level_that_the_image_contradicts_is_used_with_a_warning(level, words, adaptive):
    with pytest.warns(nt.NeurotpstWarning) as given:
        result = denoised(noise_sd=level, adaptive=adaptive)
    assert words in str(given[0].message)
    assert result.sidecar["noise_model"]["sd"] == pytest.approx(level)
    assert removed(result) < 0.1 if level < 0.2 else removed(result) > 0.2


@pytest.mark.parametrize("level", [0, -1, np.nan, np.inf, "nan", "-2", True, ""])
def test_a_level_that_is_not_positive_and_finite_is_refused(level):
    with pytest.raises(nt.InputError, match="--noise-sd must be"):
        denoised(noise_sd=level)


@pytest.mark.parametrize("fault", ["elsewhere", "half", "zero", "negative", "nan"])
def test_a_map_that_misses_any_of_the_mask_is_refused(fault):
    level, affine = np.full(MASK.shape, 0.2), AFFINE.copy()
    affine[0, 3] = {"elsewhere": 500, "half": 4}.get(fault, 0)
    level[18, 18, 18] = {"zero": 0, "negative": -0.2, "nan": np.nan}.get(fault, 0.2)
    with pytest.raises(nt.InputError, match="map of the noise"):
        denoised(noise_sd=image(level, affine))


@pytest.mark.parametrize(
    "settings",
    [
        {"noise_sd": 0.2, "replicate_img": "other.nii"},
        {"strength": 2, "fwhm": 6},
        {"strength": 2, "penalty": 1.5},
        {"strength": 2, "penalty": "block-cv"},
    ],
)
def test_two_ways_to_set_one_thing_are_refused(settings):
    with pytest.raises(nt.InputError, match="Give only one"):
        denoised(**settings)


@pytest.mark.filterwarnings("ignore:A structure")
@pytest.mark.parametrize("adaptive", [True, False])
def test_more_strength_smooths_more_and_leaves_the_noise_as_it_is(adaptive):
    results = [denoised(strength=x, adaptive=adaptive) for x in (0.25, 0.5, 1, 2, 3, 5, 10, 30)]
    assert np.all(np.diff([removed(each) for each in results]) > 0)
    assert len({each.sidecar["noise_model"]["sd"] for each in results}) == 1
    assert all(bool(each.sidecar["steering"]) == adaptive for each in results)


def test_the_standard_errors_under_a_strength_are_those_of_the_real_noise():
    truth = waves(36)
    fits = [
        denoised(truth + 0.2 * noise(MASK.shape, n), strength=2, n_bootstrap=16) for n in (0, 1)
    ]
    spread = rms((fits[0].img.get_fdata() - fits[1].img.get_fdata())[MASK]) / np.sqrt(2)
    assert rms(fits[0].se_img.get_fdata()[MASK]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("series", ["joint", "separate"])
def test_a_series_takes_a_level_for_each_frame(series):
    levels = np.broadcast_to(np.linspace(0.1, 0.3, 6), (*MASK.shape, 6))
    truth = TRUTH[..., None] * np.linspace(1, 2, 6)
    noisy = truth + levels * np.stack([noise(MASK.shape, n) for n in range(6)], axis=-1)
    result = denoised(noisy, noise_sd=image(levels), series=series)
    np.testing.assert_allclose(result.noise_img.get_fdata()[MASK], levels[MASK], rtol=1e-5)
    assert rms((result.img.get_fdata() - truth)[MASK]) < 0.5 * rms((noisy - truth)[MASK])


def test_the_command_takes_a_number_or_a_file_and_never_overwrites_that(tmp_path, capsys):
    for name, volume in {"in": NOISY, "mask": MASK, "sd": np.full(MASK.shape, 0.2)}.items():
        image(volume).to_filename(tmp_path / f"{name}.nii")
    usual = ["denoise", str(tmp_path / "in.nii"), "--mask", str(tmp_path / "mask.nii"), "-o"]
    sd, outputs = str(tmp_path / "sd.nii"), [tmp_path / "a.nii", tmp_path / "b.nii"]
    for output, level in zip(outputs, ("0.2", sd), strict=True):
        assert main([*usual, str(output), "--noise-sd", level, "--strength", "1.5"]) == 0
    first, second = (np.frombuffer(each.read_bytes()[352:], np.float32) for each in outputs)
    np.testing.assert_allclose(first, second, atol=1e-3)
    assert main([*usual, sd, "--noise-sd", sd]) == 2
    assert "sd.nii" in capsys.readouterr().err


@pytest.mark.parametrize("rician", [False, True])
@pytest.mark.parametrize("sd", [1e-37, 1e-30])
def test_a_vanishing_level_returns_the_input_with_a_warning(sd, rician):
    with pytest.warns(nt.NeurotpstWarning, match="far more noise"):
        result = denoised(NOISY + 5, noise_sd=sd, rician=rician, n_bootstrap=2)
    assert rms((result.img.get_fdata() - NOISY - 5)[MASK]) < 0.02
