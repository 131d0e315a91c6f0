"""--atlas in a cohort."""

import csv

import numpy as np
import pytest
from cohorts import PET, add, app, blank_reports, dataset, read_json, validate
from scans import MASK, SHAPE

NAMES = "index\tname\n8\tCerebellum\n17\tHippocampus\n"


@pytest.fixture
def prepared(tmp_path):
    """As PETPrep lays it out. The two subjects' regions differ in size."""
    root = dataset(tmp_path / "petprep", "PETPrep")
    for subject, cut in (("sub-01", 6), ("sub-02", 8)):
        labels = MASK * np.where(np.indices(SHAPE)[0] < cut, 8, 17)
        for space in ("T1w", "MNI152NLin2009cAsym"):
            add(root, f"{subject}_ses-a_space-{space}_desc-preproc_pet", fields=PET)
            add(root, f"{subject}_ses-a_space-{space}_desc-brain_mask", MASK, folder="pet")
        own = add(root, f"{subject}_seg-gtm_dseg", labels, folder="anat")
        own.with_name(f"{subject}_seg-gtm_dseg.tsv").write_text(NAMES)
        add(root, f"{subject}_desc-aseg_dseg", labels // 8, folder="anat")
    (root / "desc-aseg_dseg.tsv").write_text("index\tname\n1\tLow\n2\tHigh\n")
    with blank_reports():
        yield root


def group_table(prepared, output):
    assert app(prepared, output, "group") == 0
    return list(csv.DictReader((output / "group_regions.tsv").open(), delimiter="\t"))


def test_two_levels_give_one_table_of_named_suvrs(prepared, tmp_path):
    output = tmp_path / "out"
    options = ["--atlas", "seg-gtm", "--suvr-region", "Cerebellum", "--bootstrap", 8]
    assert app(prepared, output, "participant", *options, "--confidence", 0.95) == 0
    table = group_table(prepared, output)
    assert [(row["participant_id"], row["space"], row["seg"], row["name"]) for row in table] == [
        (subject, "T1w", "gtm", name)
        for subject in ("sub-01", "sub-02")
        for name in ("Cerebellum", "Hippocampus")
    ]
    assert [int(row["n_voxels"]) for row in table[::2]] == [MASK[:6].sum(), MASK[:8].sum()]
    assert [row["suvr"] for row in table[::2]] == ["1", "1"]
    assert all(float(row["lower"]) < float(row["mean"]) < float(row["upper"]) for row in table)
    stem = "sub-01/ses-a/pet/sub-01_ses-a_space"
    for ending in ("tpst_regions.tsv", "tpst_tacs.tsv", "tpstSUVR_pet.nii.gz"):
        assert (output / f"{stem}-T1w_seg-gtm_desc-{ending}").is_file()
    other = read_json(output / f"{stem}-MNI152NLin2009cAsym_desc-tpst_pet.json")["Denoising"]
    assert "no seg-gtm_dseg in the same space" in other["warnings"][-1]
    validate(output)


def test_tables_of_two_segmentations_stay_while_the_fit_is_the_same(prepared, tmp_path):
    output, kept = tmp_path / "out", []
    chosen = ["participant", "--space-label", "T1w", "--participant-label", "01"]
    for name, fwhm in (("gtm", 4), ("aseg", 4), ("aseg", 6)):
        assert app(prepared, output, *chosen, "--atlas", f"seg-{name}", "--fwhm", fwhm) == 0
        kept.append([row["name"] for row in group_table(prepared, output)][::2])
    assert kept == [["Cerebellum"], ["Low", "Cerebellum"], ["Low"]]
    assert not list(output.rglob("*seg-gtm*"))


def test_a_segmentation_that_nobody_has_is_refused(prepared, tmp_path, capsys):
    assert app(prepared, tmp_path / "out", "participant", "--atlas", "seg-gmt") == 2
    assert "No image has a seg-gmt_dseg" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "chosen", "cause"),
    [
        ("atlas", ["--participant-label", "01"], "the spaces differ"),
        ("atlas", ["--space-label", "T1w"], "each subject's head"),
        ("sub-01_dseg", ["--space-label", "T1w", "--participant-label", "02"], "each subject's"),
        ("atlas", ["--space-label", "MNI152NLin2009cAsym"], None),
    ],
)
def test_one_file_for_all_is_warned_of_where_it_is_wrong(
    prepared, tmp_path, capsys, name, chosen, cause
):
    atlas = (prepared / "sub-01/anat/sub-01_seg-gtm_dseg.nii.gz").rename(
        tmp_path / f"{name}.nii.gz"
    )
    assert app(prepared, tmp_path / "o", "participant", "--atlas", atlas, "--fwhm", 0, *chosen) == 0
    said = " ".join(capsys.readouterr().err.split())
    assert cause in said if cause else "cannot be right" not in said


@pytest.mark.parametrize(
    ("entities", "chosen"),
    [
        ("atlas-AAL", "atlas-AAL"),
        ("atlas-Schaefer2018_seg-7n_scale-100", "seg-7n"),
        ("atlas-Schaefer2018_seg-7n_scale-100", "atlas-Schaefer2018_scale-100"),
    ],
)
def test_an_atlas_is_chosen_by_any_of_its_entities_and_named_in_their_order(
    tmp_path, entities, chosen
):
    root, output, stem = (
        dataset(tmp_path / "in", "PETPrep"),
        tmp_path / "out",
        "sub-01_space-MNI305",
    )
    add(root, f"{stem}_res-2_desc-preproc_pet", fields=PET)
    add(root, f"{stem}_{entities}_res-2_dseg", 8 * MASK, folder="pet")
    add(root, f"{stem}_atlas-Other_scale-200_res-2_dseg", 17 * MASK, folder="pet")
    (root / "dseg.tsv").write_text(NAMES)
    (tmp_path / "c.tsv").write_text("name\tregion\nAll\t8\n")
    with blank_reports():
        assert (
            app(root, output, "participant", "--atlas", chosen, "--composites", tmp_path / "c.tsv")
            == 0
        )
    table = group_table(root, output)
    assert [(row["name"], row["label"]) for row in table] == [("Cerebellum", "8"), ("All", "n/a")]
    assert table[0]["atlas"] == entities.split("_")[0].removeprefix("atlas-")
    fields = read_json(output / f"sub-01/pet/{stem}_{entities}_res-2_desc-tpst_tacs.json")
    assert (fields["Units"], fields["InjectedRadioactivity"]) == ("Bq/mL", 200)


def test_each_subject_is_corrected_by_their_own_segmentation(prepared, tmp_path):
    output, chosen = tmp_path / "out", ["participant", "--space-label", "T1w", "--psf", 4]
    assert app(prepared, output, *chosen, "--atlas", "seg-gtm") == 0
    by_atlas = group_table(prepared, output)
    assert all(row["mean"] != row["input_mean"] for row in by_atlas)
    sidecar = read_json(
        output / "sub-02/ses-a/pet/sub-02_ses-a_space-T1w_pvc-tpst_desc-tpst_pet.json"
    )
    assert sidecar["Denoising"]["psf"]["fwhm_mm"] == [4, 4, 4]
    assert sum("sub-02_seg-gtm_dseg" in source for source in sidecar["Sources"]) == 1
    # The other segmentation has the same regions under other numbers.
    assert app(prepared, output, *chosen, "--atlas", "seg-gtm", "--labels", "seg-aseg") == 0
    means = [[float(row["mean"]) for row in t] for t in (by_atlas, group_table(prepared, output))]
    np.testing.assert_allclose(*means, rtol=1e-4)
    validate(output)


def test_an_image_that_cannot_be_corrected_fails_alone(prepared, tmp_path, capsys):
    add(prepared, "sub-01_ses-a_space-T1w_pvc-gtm_desc-preproc_pet", fields=PET)
    options = ["participant", "--participant-label", "01", "--psf", 4]
    assert app(prepared, tmp_path / "out", *options) == 2
    assert app(prepared, tmp_path / "out", *options, "--labels", "seg-gtm") == 1
    said = " ".join(capsys.readouterr().err.split())
    assert "--psf needs a segmentation" in said
    assert "2 of 3 images failed" in said
    assert "no seg-gtm_dseg in the same space" in said
    assert "partial volume already" in said
