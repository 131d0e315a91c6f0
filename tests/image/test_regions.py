"""--atlas: the table of regional means."""

import csv

import numpy as np
import pytest
from dynamics import MASK, SIZE, fit, noise_of, truth
from volumes import AFFINE, centred, image, noise, waves

import neurotpst as nt
from neurotpst.cli.main import main

X, Y, Z = centred(SIZE)
ATLAS = np.select([(abs(centred(SIZE) - 2) < 2).all(axis=0), X < -2, Y < 0], [1007, 3, 5])
NOISY = waves(SIZE) + 0.3 * noise(MASK.shape)


def test_the_table_holds_the_means_and_leaves_the_fit_alone():
    series = np.stack([NOISY, 2 * NOISY], axis=-1)
    series[ATLAS == 1007, 1] = series[5, 10, 10, 0] = np.nan
    plain, result = (
        nt.denoise(image(series), image(MASK), atlas_img=atlas) for atlas in (None, image(ATLAS))
    )
    table, output = result.regions, result.img.get_fdata()
    assert plain.regions is None
    assert np.array_equal(plain.img.get_fdata(), output)
    assert table.pop("coverage")[-1] == 0
    assert list(table) == ["label", "frame", "n_voxels", "volume_ml", "input_mean", "mean"]
    assert (table["label"], table["frame"]) == ([3, 3, 5, 5, 1007, 1007], [0, 1] * 3)
    for label, frame, count, volume, before, after in zip(*table.values(), strict=True):
        region = MASK & (label == ATLAS)
        known = series[region, frame][~np.isnan(series[region, frame])]
        assert (count, volume) == (region.sum(), pytest.approx(0.008 * region.sum()))
        # It lies nearer to the image's mean than noise would take the input's.
        assert after == pytest.approx(output[region, frame].mean(), abs=0.6 / np.sqrt(count))
        assert before == pytest.approx(known.mean() if len(known) else np.nan, nan_ok=True)


def test_the_command_writes_it_and_a_later_run_removes_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flipped = AFFINE @ [[-1, 0, 0, SIZE - 1], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    image(ATLAS[::-1], flipped).to_filename("atlas.nii")
    for name, volume in {"a": NOISY, "mask": MASK, "outside": ~MASK}.items():
        image(volume).to_filename(f"{name}.nii")
    command = ["denoise", "--fwhm", "6", "a.nii", "--mask", "mask.nii", "-o", "b.nii"]
    table = tmp_path / "b_regions.tsv"
    assert main([*command, "--atlas", "outside.nii"]) == 2
    assert "misses the mask" in capsys.readouterr().err
    assert main([*command, "--atlas", "atlas.nii", "--bootstrap", "4"]) == 0
    first = next(csv.DictReader(table.read_text().splitlines(), delimiter="\t"))
    assert float(first["input_mean"]) == pytest.approx(NOISY[MASK & (ATLAS == 3)].mean())
    assert float(first["se"]) > 0
    assert main(command) == 0
    assert not table.exists()


def test_without_smoothing_the_se_is_that_of_a_mean():
    settings = {"fwhm": 0, "noise_fwhm": 0, "n_bootstrap": 400, "atlas_img": image(ATLAS)}
    table = nt.denoise(image(NOISY), image(MASK), **settings).regions
    assert table["se"] == pytest.approx(0.3 / np.sqrt(table["n_voxels"]), rel=0.15)


def test_a_region_of_one_voxel_is_nearly_as_steady_as_that_voxel():
    atlas = np.zeros(MASK.shape)
    atlas[9, 8, 11] = 1
    result = nt.denoise(image(NOISY), image(MASK), atlas_img=image(atlas), n_bootstrap=8)
    (se,), (of_input,) = result.regions["se"], result.regions["input_se"]
    assert result.se_img.get_fdata()[9, 8, 11] <= se < of_input / 4


def test_a_joint_fit_has_an_se_for_each_frame():
    table = fit(truth() + noise_of(), atlas_img=image(ATLAS), n_bootstrap=16).regions
    assert len(table["se"]) == 3 * 12
    assert min(table["se"]) > 0


@pytest.mark.slow
def test_a_joint_fits_se_is_the_spread_over_repeats():
    def table(seed, **settings):
        return fit(truth() + noise_of(seed=seed), atlas_img=image(ATLAS), **settings).regions

    spread = np.std([table(seed)["mean"] for seed in range(16)], axis=0, ddof=1)
    ratios = np.reshape(table(0, n_bootstrap=96)["se"] / spread, (3, 12))
    assert np.median(ratios, axis=1) == pytest.approx([1, 1, 1], abs=0.2)
