"""--window: the mean of the frames over a time is the scan."""

import json
import warnings

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from volumes import image

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.cli.main import main

SHAPE = (36, 36, 32)
MASK = np.linalg.norm(np.indices(SHAPE).T - [18, 18, 16], axis=-1).T < 15
PATTERN = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2)
TRUTH = 10 + 3 * np.tanh(3 * PATTERN / PATTERN.std())
FOUR = [3000, 3300, 3600, 3900], [300] * 4


def noise(seed):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 0.8)
    return values / values.std()


def frames(durations=FOUR[1]):
    """Each tissue washes out at its own rate, and a frame of 300 s has noise of SD 1."""
    middles = np.cumsum(durations) - np.divide(durations, 2)
    clean = np.stack([TRUTH * np.exp(-t * TRUTH / 1e5) for t in middles], axis=-1)
    return clean + np.stack([noise(n) * np.sqrt(300 / d) for n, d in enumerate(durations, 1)], -1)


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image(MASK).to_filename("mask.nii")

    def save(data, times=FOUR, **fields):
        image(data).to_filename("pet.nii")
        fields |= {"FrameTimesStart": times[0], "FrameDuration": times[1]}
        (tmp_path / "pet.json").write_text(json.dumps(fields))
        return "pet.nii", "mask.nii"

    return save


@pytest.mark.parametrize(
    ("window", "weights"),
    [
        ((3000, 4200), [1, 1, 1, 1]),
        ((3150, 3975), [2, 4, 4, 1]),
        ((3300, 3600), [0, 1, 0, 0]),
        ((2999.5, 3450), [2, 1, 0, 0]),
    ],
)
def test_frames_count_by_their_time_in_it(saved, window, weights):
    data = frames()
    result = nt.denoise(*saved(data), window=window, fwhm=0, atlas_img="mask.nii")
    expected = np.average(data, 3, weights)
    assert result.img.shape == SHAPE
    assert result.img.get_fdata()[MASK] == pytest.approx(expected[MASK], rel=1e-5)
    table = result.regions
    assert table["mean"] == pytest.approx([expected[MASK].mean()])
    assert (*table["frame_start"], *table["frame_end"]) == window


def test_the_order_of_the_frames_does_not_matter(saved):
    usual = nt.denoise(*saved(frames()), window=(3100, 4200)).img.get_fdata()
    order = [2, 0, 3, 1]
    times = np.take(FOUR[0], order).tolist(), FOUR[1]
    other = nt.denoise(*saved(frames()[..., order], times), window=(3100, 4200))
    assert other.img.get_fdata() == pytest.approx(usual, abs=1e-3)


@pytest.mark.parametrize(
    "durations", [[300] * 4, [300] * 2, [300] * 3, [60, 60, 120, 300, 600, 600]]
)
def test_their_differences_give_the_noise(saved, durations):
    ends = np.cumsum(durations)
    times = (ends - durations).tolist(), durations
    result = nt.denoise(*saved(frames(durations), times), window=(0, int(ends[-1])))
    model = result.sidecar["noise_model"]
    assert (model["source"], model["trusted"]) == ("frames", True)
    assert model["sd"] == pytest.approx(np.sqrt(300 / ends[-1]), rel=0.06)
    assert not result.warnings
    assert "differences between the frames" in str(result.generate_report())


def test_they_show_noise_that_one_image_hides(saved):
    """Its signal is as fine as its noise."""
    truth = 10 + 2 * noise(99)
    data = truth[..., None] + np.stack([noise(n) for n in range(4)], axis=-1)
    result = nt.denoise(*saved(data), window=(3000, 4200), n_bootstrap=16)
    assert result.sidecar["noise_model"]["sd"] == pytest.approx(0.5, rel=0.06)
    assert rms((result.img.get_fdata() - truth)[MASK]) < 0.52


def test_neither_a_movement_nor_copies_of_a_frame_pass_for_its_noise(saved):
    data = frames()
    data[..., 1] = np.roll(data[..., 1], 2, axis=0)
    with pytest.warns(nt.NeurotpstWarning, match="The head moved"):
        model = nt.denoise(*saved(data), window=(3000, 4200)).sidecar["noise_model"]
    assert model["sd"] == pytest.approx(0.5, rel=0.25)
    copies = np.repeat(10 + noise(0)[..., None], 4, axis=3)
    model = nt.denoise(*saved(copies), window=(3000, 4200)).sidecar["noise_model"]
    assert model["sd"] == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("gap", [0, np.nan, "marked"])
def test_what_one_frame_lacks_comes_from_the_others(saved, gap):
    data = (TRUTH + 0.01 * noise(0))[..., None] * [2, 1, 1, 0.5]
    expected, marks = data.mean(axis=3), np.zeros(data.shape)
    marks[:, :, :6, 0] = 1
    data[marks > 0] = 1e4 if gap == "marked" else gap
    missing = image(marks) if gap == "marked" else None
    result = nt.denoise(*saved(data), window=(3000, 4200), fwhm=0, missing_img=missing)
    assert result.img.get_fdata()[MASK] == pytest.approx(expected[MASK], rel=1e-4)


def test_companions_with_frames_are_averaged_too(saved):
    data = frames()
    given = {"reference_img": image(data + 1), "noise_sd": image(np.ones(data.shape))}
    with warnings.catch_warnings(action="ignore"):
        result = nt.denoise(*saved(data), window=(3000, 4200), fwhm=0, **given)
    assert result.metrics["rmse"] == pytest.approx(1)
    assert result.noise_img.get_fdata()[MASK] == pytest.approx(0.5)


def test_the_command_writes_one_volume_with_its_own_times(saved):
    saved(frames(), Units="Bq/mL", DecayCorrectionFactor=[1, 2, 3, 4])
    command = ["denoise", "--window", "3000", "4200", "pet.nii", "-o", "out.nii", "--report"]
    assert main([*command, "--atlas", "mask.nii", "--mask", "mask.nii"]) == 0
    assert nib.load("out.nii").shape == SHAPE
    with open("out.json") as file:  # noqa: PTH123
        fields = json.load(file)
    assert [fields[key] for key in ("FrameTimesStart", "FrameDuration")] == [[3000], [1200]]
    assert (fields["Units"], "DecayCorrectionFactor" in fields) == ("Bq/mL", False)


@pytest.mark.parametrize(
    ("window", "times", "cause"),
    [
        ((3000, 4500), FOUR, "none lies between 4200 and 4500 s"),
        ((50, 70), FOUR, "If you mean minutes, give --window 3000 4200"),
        ((5000, 5000.5), FOUR, "do not cover"),
        ((3000, 4500), ([3000, 3300, 3900, 4200], FOUR[1]), "between 3600 and 3900"),
        ((3000, 4200), (FOUR[0], [3300, 3600, 3900, 4200]), "frames overlap"),
        ((3000, 4200), (FOUR[0], [300]), "needs the times of the 4 frame"),
        ((4200, 3000), FOUR, "a start and a later end"),
        ((3000,), FOUR, "two numbers"),
    ],
)
def test_a_window_that_the_frames_do_not_give_is_refused(saved, window, times, cause):
    with pytest.raises(nt.InputError, match=cause):
        nt.denoise(*saved(frames(), times), window=window)


def test_minutes_that_happen_to_be_covered_as_seconds_are_warned_of(saved):
    times = [0, 1200, 2400, 3600], [1200] * 4
    with pytest.warns(nt.NeurotpstWarning, match="If you mean minutes"):
        nt.denoise(*saved(frames(), times), window=(50, 70), fwhm=0)


def test_a_frame_without_data_is_named(saved):
    data = frames()
    data[..., 2] = np.nan
    with pytest.warns(nt.NeurotpstWarning, match="no data in frame 2"):
        result = nt.denoise(*saved(data), window=(3000, 4200), fwhm=0)
    assert result.img.get_fdata()[MASK] == pytest.approx(np.nanmean(data, 3)[MASK], rel=0.01)
