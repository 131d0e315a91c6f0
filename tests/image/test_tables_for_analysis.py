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
        "name frame_start frame_end input_se lower upper suvr suvr_se "
        "coverage input_suvr input_suvr_se suvr_lower suvr_upper"
    )
    safe = """'=HYPERLINK("x") <b>$a$"""
    assert [table[1][key] for key in ("name", "frame_start", "frame_end")] == [safe, "90", "210.5"]
    assert list(curves[0]) == ["frame_start", "frame_end", safe, "Cerebellum_8", "Cerebellum_47"]
    assert [row["Cerebellum_8"] for row in curves] == [row["mean"] for row in table[2:4]]
    suvr = nib.load("out_suvr.nii").get_fdata()
    reference = np.divide(*([float(row[key]) for row in table[:2]] for key in ("mean", "suvr")))
    assert suvr[MASK] * reference == pytest.approx(nib.load("out.nii").get_fdata()[MASK])
    counts, means = (
        np.reshape([float(row[key]) for row in table[2:]], (2, 2)) for key in ("n_voxels", "mean")
    )
    assert reference == pytest.approx(np.average(means, 0, counts))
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


def table_of(data, **settings):
    return nt.denoise(image(data), "mask.nii", **{"atlas_img": "atlas.nii", **settings}).regions


def test_the_suvr_is_right_where_smoothing_biases_the_image():
    data = np.where(ATLAS == 3, 300, 100) + np.random.default_rng(0).normal(0, 5, SHAPE)
    table = table_of(
        data, fwhm=12, noise_sd=5, noise_fwhm=0, suvr_region=47, n_bootstrap=200, confidence=0.95
    )
    assert table["suvr"] == pytest.approx([3, 1, 1], rel=0.02)
    assert table["input_suvr"] == pytest.approx([3, 1, 1], rel=0.02)
    assert 2.9 < table["suvr_lower"][0] < 3 < table["suvr_upper"][0] < 3.1
    se = 5 / np.sqrt(table["n_voxels"])
    expected = np.hypot(se[:2], np.multiply([3, 1], se[2])) / 100
    assert table["input_suvr_se"] == pytest.approx([*expected, 0], rel=0.2, abs=1e-8)


@pytest.mark.parametrize("data", [noisy(), series(6)], ids=["volume", "series"])
def test_a_composite_is_the_region_that_its_members_make(folder, data):
    (folder / "c.csv").write_text("Region;Name\n3;Front\n8.0;Front\ncerebellum;Back\n47;Back\n")
    both = {"n_bootstrap": 12, "confidence": 0.9, "series": "joint"}
    table = table_of(data, composites="c.csv", suvr_region="back", **both)
    joined = table_of(
        data, atlas_img=image(np.where(ATLAS == 3, 1, 2 * (ATLAS > 0))), suvr_region=2, **both
    )
    frames = len(joined["label"]) // 2
    assert table["name"][::frames][3:] == ["Front", "Back"]
    assert table["label"][::frames] == [3, 8, 47, None, None]
    counts, means = (np.reshape(table[key], (5, frames)) for key in ("n_voxels", "mean"))
    assert means[4] == pytest.approx(np.average(means[1:3], 0, counts[1:3]))
    assert table["mean"][: 3 * frames] == table_of(data, series="joint")["mean"]
    for column in joined.keys() - {"label"}:
        ours, theirs = table[column][-frames:], joined[column][frames:]
        # Each label regains what it lost by itself, and the steering's spread is added to each.
        if column in ("mean", "lower", "upper"):
            assert np.all(abs(np.subtract(ours, theirs)) < joined["input_se"][frames:]), column
        elif column != "se":
            assert ours == pytest.approx(theirs, 0.1 if "se" in column else 1e-5, 1e-3), column
    assert np.all(np.less(table["se"][-frames:], 1.2 * np.array(table["input_se"][-frames:])))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name\tregion\nA\t3\nA\tCerebelum\n", "Cerebelum, of the composite A.*nearest names"),
        ("name\tregion\nA\t4\n", "4, of the composite A"),
        ("name\tregion\nCerebellum\t3\n", "called as a region"),
        ("name,region\nA,3,8\n", "not one name and one region"),
        ("A\t3\n", "no header"),
    ],
)
def test_a_bad_table_of_composites_is_refused(folder, text, cause):
    (folder / "c.tsv").write_text(text)
    with pytest.raises(nt.InputError, match=cause):
        table_of(noisy(), composites="c.tsv")


def test_a_reference_without_data_is_refused_and_filled_regions_are_named():
    data = np.where(ATLAS == 47, np.nan, noisy())
    with pytest.raises(nt.InputError, match="holds no measured voxel"):
        table_of(data, suvr_region=47)
    with pytest.warns(nt.NeurotpstWarning, match="missing: Cerebellum. Their mean and suvr rest"):
        assert table_of(data, suvr_region=3)["coverage"] == [1, 1, 0]


def test_coverage_counts_what_the_mask_and_the_field_of_view_cut_off():
    tall = np.ones((*SHAPE[:2], 2 * SHAPE[2]))
    tall[: SHAPE[0] // 2, :, : SHAPE[2]] = 2
    with pytest.warns(nt.NeurotpstWarning) as said:
        table = table_of(noisy(), atlas_img=image(tall), fwhm=0, suvr_region=1)
    halves = MASK[SHAPE[0] // 2 :].sum(), MASK[: SHAPE[0] // 2].sum()
    assert table["coverage"] == pytest.approx(
        np.divide(halves, np.bincount(tall.astype(int).ravel())[1:]), abs=1e-6
    )
    assert [
        any(words in str(w.message) for w in said) for words in ("cuts off", "of the reference")
    ] == [True, True]


@pytest.mark.parametrize("shift", [0, -0.25])
def test_thin_sheets_of_a_finer_atlas_keep_their_volumes(shift):
    fine = np.zeros(2 * np.array(SHAPE))
    fine[12, 10:18, 10:16], fine[13, 10:18, 10:16] = 1, 2
    affine = image(MASK).affine @ nib.affines.from_matvec(np.eye(3) / 2, [shift] * 3)
    table = table_of(noisy(), atlas_img=nib.Nifti1Image(fine, affine), fwhm=0)
    assert table["volume_ml"] == pytest.approx([48 * np.linalg.det(affine) / 1000] * 2, rel=1e-5)
    assert table["coverage"] == [1, 1]


@pytest.mark.parametrize("name", ["se.nii", "upper.nii", "report.html", "metrics.tsv", "tacs.json"])
def test_no_file_of_another_program_is_overwritten(folder, name):
    command = [*COMMAND, "--fwhm", "0", "--bootstrap", "2", "--confidence", "0.9", "--report"]
    content = (folder / "mask.nii").read_bytes() if name.endswith(".nii") else b"{}"
    (theirs := folder / f"out_{name}").write_bytes(content)
    assert main(command) == 2
    assert (list(folder.glob("out*")), theirs.read_bytes()) == ([theirs], content)
    theirs.unlink()
    assert [main(command), main(command)] == [0, 0]


def test_the_curves_have_a_sidecar_whatever_the_case_of_the_inputs(folder):
    fields = json.loads((folder / "pet.json").read_text()) | {
        "Units": "kBq/mL",
        "InjectedRadioactivity": 9,
    }
    (folder / "pet.json").unlink()
    (folder / "pet.JSON").write_text(json.dumps(fields))
    assert main([*COMMAND, "--fwhm", "0"]) == 0
    assert json.loads((folder / "out_tacs.json").read_text()).items() >= fields.items()
