"""Each template is run, or checked where its tool needs a cluster or a registry."""

import re
import runpy
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from cohorts import ENVIRONMENT, ROOT, add, app, blank_reports, cohort, dataset, denoised
from scans import MASK, image, noisy, saved, series

TEMPLATES = ROOT / "templates"
pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")


def lint(tool, *arguments, text=None):
    if not shutil.which(tool, path=ENVIRONMENT["PATH"]):
        pytest.skip(f"{tool} is not installed")
    subprocess.run([tool, *arguments], input=text, cwd=ROOT, env=ENVIRONMENT, text=True, check=True)


def test_analysis(tmp_path, monkeypatch):
    atlas = MASK * (1 + (np.indices(MASK.shape)[0] > 6))
    files = [saved(image(a), tmp_path / f"{i}.nii") for i, a in enumerate((series(2), atlas))]
    monkeypatch.setattr(sys, "argv", ["analysis.py", *map(str, files), str(tmp_path / "out")])
    with blank_reports():
        runpy.run_path(str(TEMPLATES / "analysis.py"))
    table = pd.read_csv(tmp_path / "out/regions.tsv", sep="\t", index_col=["region", "frame"])
    after = nib.load(tmp_path / "out/denoised.nii.gz").get_fdata()
    assert len(table) == 4
    expected = [data[atlas == 2, 1].mean() for data in (series(2), after)]
    assert list(table.loc[2, 1]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_nipype_workflow(tmp_path):
    """Into folders and files whose own names look like those that the sink renames."""
    for name, data in {"mask": MASK, "a": noisy(1), "b_denoise1": noisy(2)}.items():
        saved(image(data), tmp_path / f"{name}.nii")
    output = "_denoise0/study_denoised"
    arguments = ["mask.nii", output, "a.nii", "b_denoise1.nii"]
    command = [sys.executable, TEMPLATES / "nipype_workflow.py", *arguments]
    subprocess.run(command, cwd=tmp_path, check=True)
    for name in ("scan0/a", "scan1/b_denoise1"):
        written = nib.load(tmp_path / output / f"denoised/{name}_tpst.nii.gz").get_fdata()
        np.testing.assert_array_equal(written != 0, MASK)


@pytest.mark.slow
def test_the_tasks_of_a_job_array_write_to_one_folder_at_once(tmp_path):
    raw, output = cohort(tmp_path / "raw data", 2), tmp_path / "out put"
    add(raw, "sub-03_T1w")

    def task(number, last=1):
        array = {"ID": number, "COUNT": 2, "MAX": last}
        slurm = {f"SLURM_ARRAY_TASK_{key}": str(value) for key, value in array.items()}
        command = ["bash", TEMPLATES / "slurm_array.sh", raw, output, "--fwhm", "5"]
        return subprocess.Popen(command, env=ENVIRONMENT | slurm)

    assert task(1, last=2).wait() == 2
    assert [each.wait() for each in [task(0), task(1)]] == [0, 0]
    assert [path.name[:6] for path in denoised(output)] == ["sub-01", "sub-02"]
    assert app(raw, output, "group") == 0
    assert list(pd.read_csv(output / "group_metrics.tsv", sep="\t")["status"]) == ["done"] * 2


def test_filter_file(tmp_path):
    prep, space = dataset(tmp_path / "prep", "PETPrep"), "space-MNI152NLin2009cAsym_res-2"
    for entities in (space, f"{space}_pvc-gtm", f"ses-rescan_{space}", "space-T1w"):
        add(prep, f"sub-01_{entities}_desc-preproc_pet")
    options = ["--bids-filter-file", TEMPLATES / "bids_filter.json"]
    with blank_reports():
        assert app(prep, tmp_path / "out", "participant", *options) == 0
    assert [p.name for p in denoised(tmp_path / "out")] == [f"sub-01_{space}_desc-tpst_pet.nii.gz"]


def apptainer_sections():
    header, *rest = re.split(r"^%(\w+)\n", (TEMPLATES / "apptainer.def").read_text(), flags=re.M)
    return {"header": header, **dict(zip(rest[::2], rest[1::2], strict=True))}


def test_the_apptainer_definition_does_what_the_dockerfile_does():
    sections, dockerfile = apptainer_sections(), (ROOT / "Dockerfile").read_text()
    defaults = dict(re.findall(r"^ARG (\w+)=(.*)", dockerfile, flags=re.M))
    dockerfile = dockerfile.replace("\\\n", "").replace("${EXTRAS}", defaults["EXTRAS"])
    steps = " && ".join(re.findall(r"^RUN (.*)", dockerfile, flags=re.M)).split("&&")
    post = [line.strip() for line in sections["post"].strip().splitlines() if "export" not in line]
    assert post == [step.strip() for step in steps]
    assert f"From: {defaults['BASE']}\n" in sections["header"]
    copied = " ".join(re.findall(r"^COPY (.*) \S+$", dockerfile, flags=re.M)).split()
    assert sections["files"].split()[::2] == copied
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), flags=re.M)
    assert admitted == copied
    assert all((ROOT / name).exists() for name in copied)


def test_shell_scripts():
    lint("shellcheck", "-x", TEMPLATES / "slurm_array.sh", *ROOT.glob("container/*.sh"))
    for section in ("post", "environment", "runscript"):
        lint("shellcheck", "--shell=sh", "-", text=apptainer_sections()[section])


def test_dockerfile():
    lint("hadolint", "Dockerfile")


def test_the_manuals_jobqueue_cluster_writes_a_job_script():
    pytest.importorskip("dask_jobqueue")
    (example,) = re.findall(
        r"^(from dask_jobqueue .*?)```", (ROOT / "docs/clusters.md").read_text(), re.S | re.M
    )
    on_loopback = 'scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}, '
    setup = example.partition("cluster.scale")[0].replace("Cluster(", f"Cluster({on_loopback}")
    names = {}
    exec(setup, names)
    with names["cluster"] as cluster:
        assert re.search(r"--nthreads 1 .*--nworkers 8", cluster.job_script())
