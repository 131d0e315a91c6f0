"""The cohort's table and page."""

import csv
from functools import partial

import nibabel as nib
import numpy as np
import pytest
from browsers import chromium, opened
from cohorts import PET, add, app, blank_reports, cohort, dataset, denoised, read_json, write_json
from scans import MASK, TRUTH, image, saved

from neurotpst.bids.group.cohort import CohortRow, mark_outliers
from neurotpst.bids.participant import run as participant

TITLE = "<img src=x onerror=alert(1)> {{ 7 * 7 }} é"
ODD = 'sub-09_acq-<b>#"50%\t_pet'


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Five alike, one noisy, one broken, one stopped, one with an odd name, one never started."""
    raw = dataset(cohort(tmp_path_factory.mktemp("raw"), 8), name=TITLE)
    add(
        raw, "sub-06_pet", TRUTH + 30 + 40 * MASK * np.random.default_rng(0).normal(size=MASK.shape)
    )
    (raw / "sub-07/pet/sub-07_pet.nii.gz").write_text("broken")
    add(raw, ODD, fields=PET)
    output = tmp_path_factory.mktemp("out")
    run = partial(app, raw, output, "participant", "--noise-fwhm", 0, "--participant-label")
    with blank_reports():
        assert run(*(f"0{number}" for number in range(1, 8))) == 1
    assert run("09") == 0

    def interrupt(_job):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(participant, "run_job", interrupt)
        assert run("01", "08") == 130
    add(raw, "sub-10_pet")
    assert app(raw, output, "group") == 0
    return output


def test_table(output):
    with (output / "group_metrics.tsv").open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    statuses = ["done"] * 6 + ["failed", "unfinished", "done", "not run"]
    assert [row["status"] for row in rows] == statuses
    assert [row["participant_id"] for row in rows if row["outlier"] != "n/a"] == ["sub-06"]
    assert "low mask volume" in rows[5]["outlier"]
    assert "sub-07_pet.nii.gz" in rows[6]["messages"]
    record = read_json(output / "sub-01/pet/sub-01_desc-tpst_pet.json")["Denoising"]
    assert float(rows[0]["rmse"]) == pytest.approx(record["metrics"]["rmse"])
    assert float(rows[0]["mask_ml"]) == pytest.approx(record["mask"]["n_voxels"] * 0.015)


def test_page(output):
    with chromium() as browser:
        for width in (1366, 360):
            page = opened(browser, output / "group_report.html", width)
            assert page.text_content("h1") == TITLE
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        failures = page.locator("#failures b").all_text_contents()
        assert failures == ["sub-07_pet", "sub-08_pet", "sub-10_pet"]
        assert page.locator("#outliers a").all_text_contents() == ["sub-06_pet"]
        links = page.locator("#images a")
        assert links.count() == 7
        assert links.last.text_content() == ODD
        links.last.click()
        assert page.text_content("h1") == f"{ODD}.nii.gz"


def test_outliers_are_judged_among_their_own_kind():
    def rows(tracer, values):
        return [
            CohortRow(f"sub-1/pet/sub-1_trc-{tracer}_pet.nii", "done", [], measures={"psnr": v})
            for v in values
        ]

    every = rows("A", [30, 30, 30, 30, 30.1, 10, None]) + rows("B", [10, 10, 10, 50])
    mark_outliers(every)
    assert [number for number, row in enumerate(every) if row.outliers] == [5]


def test_regional_tables_are_gathered(tmp_path):
    raw, output = dataset(tmp_path / "raw"), tmp_path / "out"
    header = "label\tframe\tn_voxels\tvolume_ml\tinput_mean\tmean"
    tables = {
        "sub-01_ses-a_trc-X": f"{header}\n3\t0\t10\t0.15\t1.5\t1.25\n3\t1\t10\t0.15\t2\tn/a\n",
        "sub-02_pvc-gtm": f"{header}\tse\n7\t0\t4\t0.06\t1e-05\t2e-05\t3e-06\n",
        "sub-03": f"{header}\n3\t0\t10",
    }
    for entities in (*tables, "sub-04"):
        add(raw, f"{entities}_pet")
    with blank_reports():
        assert app(raw, output, "participant", "--fwhm", 5) == 0
    for entities, text in tables.items():
        (path,) = output.rglob(f"{entities}_desc-tpst_pet.json")
        sidecar, name = read_json(path), f"{entities}_desc-tpst_regions.tsv"
        path.with_name(name).write_text(text)
        sidecar["Denoising"]["files"][name] = ""
        write_json(path, sidecar)
    assert app(raw, output, "group") == 0
    lines = (output / "group_regions.tsv").read_text().splitlines()
    assert [line.replace("\t", " ") for line in lines] == [
        "participant_id image ses trc suffix label frame n_voxels volume_ml input_mean mean se "
        "pvc psf_fwhm_mm reference noise_trusted n_warnings",
        "sub-01 sub-01_ses-a_trc-X_pet a X pet 3 0 10 0.15 1.5 1.25 n/a n/a n/a n/a false 0",
        "sub-01 sub-01_ses-a_trc-X_pet a X pet 3 1 10 0.15 2 n/a n/a n/a n/a n/a false 0",
        "sub-02 sub-02_pvc-gtm_pet n/a n/a pet 7 0 4 0.06 1e-05 2e-05 3e-06 gtm n/a n/a false 0",
    ]
    assert "sub-03_desc-tpst_regions.tsv is damaged" in (output / "group_metrics.tsv").read_text()
    assert app(raw, output, "group", "--participant-label", "04") == 0
    assert not (output / "group_regions.tsv").exists()


def test_an_atlas_gives_each_subject_a_line(tmp_path):
    raw, output = cohort(tmp_path / "raw", 2), tmp_path / "out"
    atlas = saved(image(5 * MASK), tmp_path / "atlas.nii")
    with blank_reports():
        assert app(raw, output, "participant", "--mask", atlas, "--atlas", atlas) == 0
    assert app(raw, output, "group") == 0
    with (output / "group_regions.tsv").open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    means = [nib.load(path).get_fdata()[MASK].mean() for path in denoised(output)]
    assert [row["label"] for row in rows] == ["5", "5"]
    assert [float(row["mean"]) for row in rows] == pytest.approx(means, rel=1e-5)


def test_group_before_any_run(tmp_path, capsys):
    assert app(cohort(tmp_path / "raw", 1), tmp_path / "out", "group") == 2
    assert "participant level first" in capsys.readouterr().err
