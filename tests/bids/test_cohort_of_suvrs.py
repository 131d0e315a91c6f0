"""A cohort's SUVRs: what tells runs apart, what is flagged, and what the pages show."""

import csv
import re

import nibabel as nib
import numpy as np
import pytest
from cohorts import PET, add, app, blank_reports, dataset, read_json, validate
from scans import MASK, SHAPE, series

from neurotpst.simulate.anatomy import TRACERS
from phantoms.folded import folded_head

NAMES = "index\tname\n8\tCerebellum\n17\tHippocampus\n"
FRAMES = {"FrameTimesStart": [0, 60, 120, 180], "FrameDuration": [60] * 4}
LABELS = MASK * np.where(np.indices(SHAPE)[0] < 7, 8, 17)
ATLAS = ["participant", "--atlas", "seg-gtm"]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


@pytest.fixture
def prepared(tmp_path):
    root = dataset(tmp_path / "petprep", "PETPrep")
    (root / "seg-gtm_dseg.tsv").write_text(NAMES)
    for subject in ("sub-01", "sub-02", "sub-03"):
        add(root, f"{subject}_space-T1w_desc-preproc_pet", series(4), PET | FRAMES)
        add(root, f"{subject}_space-T1w_desc-brain_mask", MASK, folder="pet")
        add(root, f"{subject}_seg-gtm_dseg", LABELS, folder="anat")
    return root


def test_runs_that_differ_are_told_apart_and_warned_of(prepared, tmp_path, capsys):
    output, common = tmp_path / "out", [*ATLAS, "--window", 0, 240]
    with blank_reports():
        for subjects, options in (
            (["01", "02"], ["--suvr-region", "Cerebellum"]),
            (["01"], ["--suvr-region", "Cerebellum", "--psf", 4]),
            (["03"], ["--suvr-region", "Hippocampus"]),
        ):
            assert app(prepared, output, *common, *options, "--participant-label", *subjects) == 0
    capsys.readouterr()
    assert app(prepared, output, "group", "--participant-label", "02") == 0
    assert "mixed" not in capsys.readouterr().err
    assert app(prepared, output, "group") == 0
    said = " ".join(capsys.readouterr().err.split())
    assert "differ in their pvc (none in 3; tpst in 1)" in said
    assert "differ in their reference (Cerebellum in 3; Hippocampus in 1)" in said
    rows = table(output / "group_regions.tsv")[::2]
    assert list(rows[0])[-5:] == ["pvc", "psf_fwhm_mm", "reference", "noise_trusted", "n_warnings"]
    keys = "participant_id", "pvc", "psf_fwhm_mm", "reference", "frame_end"
    assert [" ".join(map(row.get, keys)) for row in rows] == [
        "sub-01 n/a n/a Cerebellum 240",
        "sub-01 tpst 4 Cerebellum 240",
        "sub-02 n/a n/a Cerebellum 240",
        "sub-03 n/a n/a Hippocampus 240",
    ]
    assert 'id="mixed"' in (output / "group_report.html").read_text()

    stem = output / "sub-01/pet/sub-01_space-T1w"
    assert nib.load(f"{stem}_desc-tpst_pet.nii.gz").shape == SHAPE
    for ending in ("desc-tpst_pet.json", "seg-gtm_desc-tpst_tacs.json"):
        fields = read_json(stem.with_name(f"{stem.name}_pvc-tpst_{ending}"))
        assert [fields[key] for key in ("PVCMethod", "FWHM_x", "FrameDuration")] == [
            "tpst",
            4,
            [240],
        ]
    validate(output)


def test_a_failed_correction_does_not_hide_the_plain_result(prepared, tmp_path):
    output, one = tmp_path / "out", ["--participant-label", "01"]
    with blank_reports():
        assert app(prepared, output, *ATLAS, *one, "--fwhm", 0) == 0
        assert app(prepared, output, *ATLAS, *one, "--psf", 4, "--window", 0, 999) == 1
    assert app(prepared, output, "group", *one) == 0
    assert [row["status"] for row in table(output / "group_metrics.tsv")] == ["done", "failed"]


def test_the_curves_have_their_volumes_beside_them(prepared, tmp_path):
    with blank_reports():
        assert app(prepared, tmp_path / "out", *ATLAS, "--participant-label", "01") == 0
    (curves,) = (tmp_path / "out").rglob("*_seg-gtm_*_tacs.tsv")
    volumes = table(curves.with_name(curves.name.replace("tacs", "morph")))
    assert [row["name"] for row in volumes] == list(table(curves)[0])[2:]
    voxel = np.linalg.det(nib.load(next(prepared.rglob("*dseg.nii.gz"))).affine)
    assert [(int(row["index"]), float(row["volume-mm3"])) for row in volumes] == [
        (label, pytest.approx(voxel * np.sum(label == LABELS))) for label in (8, 17)
    ]


@pytest.mark.parametrize(
    ("anatomy", "segmented", "is_taken"),
    [
        (["ses-a", "ses-b"], "ses-a", False),
        (["ses-b"], "ses-a", False),
        (["", "ses-b"], "", False),
        (["ses-a", "ses-c"], "ses-a", False),
        (["ses-a", "ses-b"], "ses-b", True),
        (["ses-a"], "ses-a", True),
        ([""], "", True),
        (["ses-b"], "", True),
        ([], "ses-a", True),
    ],
)
def test_a_segmentation_must_be_of_the_anatomy_that_the_scan_was_put_in(
    tmp_path, anatomy, segmented, is_taken
):
    root = dataset(tmp_path / "petprep", "PETPrep")

    def stem(session):
        return "_".join(filter(None, ["sub-01", session]))

    add(root, "sub-01_ses-b_space-T1w_desc-preproc_pet", fields=PET)
    add(root, f"{stem(segmented)}_seg-gtm_dseg", LABELS, folder="anat")
    for session in anatomy:
        add(root, f"{stem(session)}_desc-preproc_T1w")
    with blank_reports():
        assert app(root, tmp_path / "out", *ATLAS, "--fwhm", 0) == (0 if is_taken else 2)


def test_the_pages_plot_the_composites_and_flag_a_subject_that_lies_off(tmp_path):
    root, output = dataset(tmp_path / "petprep", "PETPrep"), tmp_path / "out"
    head = folded_head((100, 112, 92), seed=11)
    (root / "seg-gtm_dseg.tsv").write_text("index\tname\n1\tGrey\n2\tWhite\n3\tRest\n")
    (tmp_path / "c.tsv").write_text("name\tregion\n<Brain>\tGrey\n<Brain>\tWhite\n")
    uptake = head.uptake(TRACERS["fdg"])
    for number, shift in ((1, 0), (2, 14)):
        values = uptake + np.random.default_rng(number).normal(0, 0.3, uptake.shape)
        scan = add(root, f"sub-0{number}_space-T1w_desc-preproc_pet", fields=PET)
        nib.save(nib.Nifti1Image(values, head.affine), scan)
        affine = nib.affines.from_matvec(np.eye(3), [0, shift, 0]) @ head.fine_affine
        labels = add(root, f"sub-0{number}_seg-gtm_dseg", folder="anat")
        nib.save(nib.Nifti1Image(head.tissues, affine), labels)
    options = ["--composites", tmp_path / "c.tsv", "--suvr-region", "White", "--confidence", 0.9]
    assert app(root, output, *ATLAS, *options, "--bootstrap", 8) == 0
    assert app(root, output, "group") == 0
    flags = [row["outlier"] for row in table(output / "group_metrics.tsv")]
    assert flags == ["n/a", "14 mm off its segmentation"]

    page = (output / "group_report.html").read_text()
    assert "<h3>&lt;Brain&gt;</h3>" in page
    assert (page.count('class="thumbnail"'), page.count('class="flagged"')) == (2, 1)
    composites = [row for row in table(output / "group_regions.tsv") if row["label"] == "n/a"]
    assert re.findall(r"<td>([\d.]+)</td><td>([\d.]+) to ([\d.]+)</td>", page) == [
        tuple(f"{float(row[key]):.3f}" for key in ("suvr", "suvr_lower", "suvr_upper"))
        for row in composites
    ]
    report = next(output.rglob("sub-01*report.html")).read_text()
    order = ["<td>&lt;Brain&gt;", "The atlas</b>", 'id="methods"', "<td>Grey"]
    assert sorted(order, key=report.index) == order
