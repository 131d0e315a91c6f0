"""Names, frame times, curves and SUVRs."""

import csv
import json

import nibabel as nib
import numpy as np
import pytest
from scans import MASK, SHAPE, image, noisy, saved, series
from scipy.ndimage import gaussian_filter

import neurotpst as nt
from neurotpst.cli.main import main

ATLAS = MASK * np.take([3, 8, 47], np.indices(SHAPE)[0] // 5)
NAMES = 'index\tname\n3\t=HYPERLINK("x") <b>$a$\n8\tCerebellum\n47\tCerebellum\n'
COMMAND = ["denoise", "pet.nii", "--mask", "mask.nii", "--atlas", "atlas.nii", "-o", "out.nii"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in {"pet": series(2), "mask": MASK, "atlas": ATLAS}.items():
        saved(image(data), f"{name}.nii")
    (tmp_path / "atlas.tsv").write_text(NAMES)
    times = {"FrameTimesStart": [0, 90], "FrameDuration": [60, 120.5]}
    (tmp_path / "pet.json").write_text(json.dumps(times))
    return tmp_path


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def test_the_command_writes_every_column_the_curves_and_the_suvr(folder):
    options = ["--bootstrap", "8", "--confidence", "0.9", "--suvr-region", "cerebellum", "--report"]
    assert main([*COMMAND, *options]) == 0
    table, curves = rows(folder / "out_regions.tsv"), rows(folder / "out_tacs.tsv")
    assert " ".join(table[0]) == (
        "label frame n_voxels volume_ml input_mean mean se "
        "name frame_start frame_end input_se lower upper suvr suvr_se"
    )
    safe = """'=HYPERLINK("x") <b>$a$"""
    assert [table[1][key] for key in ("name", "frame_start", "frame_end")] == [safe, "90", "210.5"]
    assert list(curves[0]) == ["frame_start", "frame_end", safe, "Cerebellum_8", "Cerebellum_47"]
    assert [row["Cerebellum_8"] for row in curves] == [row["mean"] for row in table[2:4]]
    suvr = nib.load("out_suvr.nii").get_fdata()
    assert suvr[ATLAS > 3].mean(axis=0) == pytest.approx([1, 1])
    assert [float(row["suvr"]) for row in table[:2]] == pytest.approx(suvr[ATLAS == 3].mean(axis=0))
    page = (folder / "out_report.html").read_text()
    assert "&lt;b&gt;$a$" in page
    assert page.count('class="band"') == 3

    assert main([*COMMAND[:4], "-o", "out.nii"]) == 0
    assert {path.name for path in folder.glob("out*")} == {"out.nii", "out.json", "out_metrics.tsv"}


def test_curves_of_another_program_are_not_overwritten(folder):
    (folder / "out_tacs.tsv").write_text("frame_start\tframe_end\tPons\n")
    assert main([*COMMAND, "--fwhm", "0"]) == 2
    assert "Pons" in (folder / "out_tacs.tsv").read_text()


@pytest.mark.parametrize("durations", [[60], None, [60, "x"], [60, -1], 60])
def test_times_that_do_not_fit_are_left_out(folder, durations):
    times = {"FrameTimesStart": [0, 60], "FrameDuration": durations}
    (folder / "pet.json").write_text(json.dumps(times))
    with pytest.warns(nt.NeurotpstWarning, match="no times"):
        result = nt.denoise("pet.nii", "mask.nii", atlas_img="atlas.nii", fwhm=0)
    assert "frame_start" not in result.regions
    assert "tacs" not in result.save("out.nii")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"suvr_region": "Cerebelum"}, "nearest names are Cerebellum"),
        ({"suvr_region": [8, 9]}, "--suvr-region 9 is no region"),
        ({"suvr_region": 8, "atlas_img": None}, "needs an atlas"),
        ({"suvr_region": []}, "labels or names"),
        ({"atlas_names": "absent.tsv"}, "cannot be read"),
        ({"suvr_region": 8, "img": image(-noisy())}, "not positive"),
    ],
)
def test_bad_input(settings, cause):
    usual = {"img": "pet.nii", "mask_img": "mask.nii", "atlas_img": "atlas.nii", "fwhm": 0}
    with pytest.raises(nt.InputError, match=cause):
        nt.denoise(**usual | settings)


def test_an_empty_frame_has_no_suvr():
    frames, settings = series(2) * [0, 1], {"suvr_region": 8, "n_bootstrap": 4}
    with pytest.warns(nt.NeurotpstWarning, match="not positive in frame 0"):
        result = nt.denoise(image(frames), "mask.nii", atlas_img="atlas.nii", **settings)
    assert np.isnan(result.regions["suvr"]).tolist() == [True, False] * 3
    assert "Regions" in str(result.generate_report())


def test_the_references_noise_counts_in_the_suvr():
    data = np.where(ATLAS == 3, 300, 100) + np.random.default_rng(0).normal(0, 5, SHAPE)
    other = np.where(ATLAS == 3, 300, 100) + np.random.default_rng(1).normal(0, 5, SHAPE)
    settings = {"fwhm": 0, "replicate_img": image(other), "n_bootstrap": 600, "suvr_region": 47}
    table = nt.denoise(image(data), "mask.nii", atlas_img="atlas.nii", **settings).regions
    se = np.array(table["input_se"])
    assert table["se"] == pytest.approx(se)
    assert se == pytest.approx(5 / np.sqrt(table["n_voxels"]), rel=0.25)
    # Independent means: the relative variances add. The reference over itself is exactly 1.
    expected = np.hypot(se[:2], np.multiply(table["suvr"][:2], se[2])) / table["mean"][2]
    assert table["suvr_se"] == pytest.approx([*expected, 0], rel=0.1, abs=1e-8)


@pytest.mark.parametrize("top", [100, 255])
@pytest.mark.parametrize("role", ["atlas_img", "labels_img"])
def test_a_probability_map_is_not_taken_for_labels_in_silence(top, role):
    chances = np.rint(top * gaussian_filter(MASK * 1.0, 1))
    with pytest.warns(nt.NeurotpstWarning) as said:
        nt.denoise(image(noisy()), "mask.nii", fwhm=0, **{role: image(chances)})
    assert any("probability map" in str(each.message) for each in said)


def test_many_small_parcels_are_labels():
    parcels = 1 + np.ravel_multi_index(tuple(np.indices(SHAPE) // 2), SHAPE)
    assert not nt.denoise(image(noisy()), "mask.nii", fwhm=0, atlas_img=image(parcels)).warnings
