"""The participant level, from the command to the derivative dataset."""

import shutil
import signal

import nibabel as nib
import numpy as np
import pytest
from cohorts import (
    FOLDERS,
    PET,
    add,
    add_dynamic,
    add_mask,
    app,
    assert_same_images,
    blank_reports,
    cohort,
    dataset,
    denoised,
    read_json,
    validate,
    write_json,
)
from scans import MASK, noisy, series

import neurotpst as nt
from neurotpst.bids.participant import processes
from neurotpst.options import OF_ONE_IMAGE
from neurotpst.runtime.cluster import WorkerLost
from neurotpst.runtime.messages import collect, warn, without_advice_on

pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
GAUSSIAN = PET | {"ReconFilterType": "Gaussian", "ReconFilterSize": 3}
MNI = "sub-01_trc-FDG_space-MNI152NLin2009cAsym_res-2"
ASL = {
    "ArterialSpinLabelingType": "PCASL",
    "PostLabelingDelay": 1.8,
    "LabelingDuration": 1.8,
    "BackgroundSuppression": False,
    "M0Type": "Absent",
    "TotalAcquiredPairs": 1,
    "RepetitionTimePreparation": 4,
    "MagneticFieldStrength": 3,
    "MRAcquisitionType": "3D",
    "EchoTime": 0.01,
}


@pytest.fixture(scope="module", autouse=True)
def _blank_reports():
    with blank_reports():
        yield


def sidecar(output, stem):
    (path,) = output.rglob(f"{stem}.json")
    return read_json(path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Raw images of every modality, and a PETPrep derivative, denoised into one folder."""
    raw = dataset(tmp_path_factory.mktemp("study") / "raw data")
    add(raw, "sub-01_trc-FDG_pet", fields=GAUSSIAN)
    add_dynamic(raw, "sub-02_ses-a_pet")
    add(raw, "sub-01_T1w")
    add(raw, "sub-01_T2w")
    add(raw, "sub-01_task-rest_bold", series(2), {"TaskName": "rest", "RepetitionTime": 1})
    asl = add(raw, "sub-01_asl", series(2), ASL)
    asl.with_name("sub-01_aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")
    add(raw, "sub-01_dwi", series(2))
    (raw / "dwi.bval").write_text("0 1000\n")
    (raw / "dwi.bvec").write_text("0 1\n0 0\n0 0\n")
    prep = dataset(raw / "derivatives" / "petprep", "PETPrep")
    add(prep, f"{MNI}_desc-preproc_pet", fields={"Sources": ["bids:old:gone.nii"]})
    add(prep, "sub-01_trc-FDG_space-T1w_desc-preproc_pet", fields={"SpatialReference": "bids::x"})
    add_mask(prep, MNI)
    output = raw / "derivatives" / "neurotpst"
    assert app(raw, output, "participant", "--modality", *FOLDERS) == 0
    extras = ["--bootstrap", 3, "--confidence", 0.9, "--random-seed", 7]
    assert app(raw, output, "participant", "--derivatives", prep, *extras) == 0
    assert app(raw, output, "group") == 0
    return raw, prep, output


def test_the_validator_passes_it(study):
    validate(study[2])


def test_a_separate_m0_scan_goes_with_its_image(tmp_path):
    raw, output = dataset(tmp_path / "raw"), tmp_path / "out"
    add(raw, "sub-01_run-1_asl", series(2), ASL | {"M0Type": "Separate"})
    (raw / "aslcontext.tsv").write_text("volume_type\ncontrol\nlabel\n")
    fields = {"IntendedFor": "perf/sub-01_run-1_asl.nii.gz", "RepetitionTimePreparation": 6}
    m0 = add(raw, "sub-01_m0scan", fields=fields | {"EchoTime": 0.01}, folder="perf")
    with blank_reports():
        assert app(raw, output, "participant", "--modality", "asl", "--save-noise") == 0
    stem = "sub-01/perf/sub-01_run-1_desc-tpst"
    copy = nib.load(output / f"{stem}_m0scan.nii.gz")
    np.testing.assert_array_equal(copy.dataobj, nib.load(m0).dataobj)
    assert read_json(output / f"{stem}_m0scan.json")["IntendedFor"] == f"bids::{stem}_asl.nii.gz"
    assert nib.load(output / f"{stem}Noise_asl.nii.gz").shape[3] == 2
    validate(output)


def test_a_phase_is_skipped_and_a_real_part_is_signed(tmp_path, capsys):
    raw, output = dataset(tmp_path / "raw"), tmp_path / "out"
    for part in ("mag", "phase", "real"):
        add(raw, f"sub-01_part-{part}_T1w")
    with blank_reports():
        assert app(raw, output, "participant", "--modality", "T1w", "--rician") == 0
    assert "part-phase_T1w.nii.gz was skipped" in capsys.readouterr().err
    records = {path.name[12:15]: read_json(path) for path in output.glob("*/anat/*_T1w.json")}
    used = {part: each["Denoising"]["settings"]["rician"] for part, each in records.items()}
    assert used == {"mag": 1, "rea": None}


def test_preprocessed_diffusion_and_asl_keep_their_tables(tmp_path):
    raw, output = dataset(tmp_path / "raw"), tmp_path / "out"
    add(raw, "sub-01_asl")
    (raw / "aslcontext.tsv").write_text("volume_type\nnoRF\ncontrol\nlabel\n")
    prep, stem = dataset(tmp_path / "prep", "QSIPrep"), "sub-01_space-ACPC_desc"
    add(prep, "sub-01_desc-preproc_asl", series(2), ASL)
    scan = add(prep, f"{stem}-preproc_dwi", series(2))
    texts = {"bval": "0 1000\n", "bvec": "0 0.6\n0 0.8\n0 0\n"}
    for extension, text in texts.items():
        scan.with_name(f"{stem}-preproc_dwi.{extension}").write_text(text)
    command = [raw, output, "participant", "--derivatives", prep, "--modality", "dwi", "asl"]
    assert app(*command, "--bootstrap", 2) == 0
    validate(output)
    context = output / "sub-01/perf/sub-01_desc-tpst_aslcontext.tsv"
    assert context.read_text() == "volume_type\ncontrol\nlabel\n"
    assert app(*command) == 0
    texts["bval"] = "0 2000\n"
    scan.with_name(f"{stem}-preproc_dwi.bval").write_text(texts["bval"])
    assert app(*command) == 0
    written = {path.name: path.read_text() for path in output.glob("sub-01/dwi/*.bv*")}
    assert written == {f"{stem}-tpst_dwi.{extension}": text for extension, text in texts.items()}


def test_the_modality_decides_how_a_series_is_fitted(tmp_path):
    raw, output = dataset(tmp_path / "raw"), tmp_path / "out"
    write_json(raw / "pet.json", {"FrameDuration": [60] * 6})
    (raw / "dwi.bval").write_text("0 " * 6)
    add(raw, "sub-01_pet", series(6))
    add(raw, "sub-01_dwi", series(6))
    add(raw, "sub-01_task-a_bold", series(6), {"FrameDuration": [2] * 6})

    def fits(*options):
        assert app(raw, output, "participant", "--modality", "pet", "dwi", "bold", *options) == 0
        records = [sidecar(output, f"*_desc-tpst_{s}")["Denoising"] for s in ("pet", "dwi", "bold")]
        return [record["series"]["fit"] for record in records]

    assert fits() == ["joint", "joint", "separate"]
    assert app(raw, output, "group") == 0
    assert (output / "group_metrics.tsv").read_text().count("\tdone\t") == 3
    assert fits("--series", "separate", "--fwhm", 5) == ["separate"] * 3


def test_what_the_validator_misses(study):
    raw, prep, output = study
    description = read_json(output / "dataset_description.json")
    assert description["DatasetType"] == "derivative"
    assert description["GeneratedBy"] == [{"Name": "neurotpst", "Version": nt.__version__}]
    assert description["DatasetLinks"] == {"raw": "../..", "petprep": "../petprep"}
    sources = [s for path in output.glob("sub-*/**/*.json") for s in read_json(path)["Sources"]]
    assert len(sources) == 7 + 5 * 3
    for scheme, link, relative in (source.split(":") for source in sources):
        assert scheme == "bids"
        assert ({"raw": raw, "petprep": prep}[link] / relative).is_file()
    assert len(denoised(output)) == len(list(output.glob("sub-*/**/*_report.html"))) == 9
    assert not [*output.rglob(".neurotpst-*"), *(output / "logs").iterdir()]


def test_it_equals_a_plain_run_with_the_mask_and_the_filter(study):
    _, prep, output = study
    plain = nt.denoise(
        prep / f"sub-01/pet/{MNI}_desc-preproc_pet.nii.gz",
        prep / f"sub-01/pet/{MNI}_desc-brain_mask.nii.gz",
        noise_fwhm=3,
        n_bootstrap=3,
        random_state=7,
    )
    for desc, img in (("tpst", plain.img), ("tpstLog10SE", plain.log_se_img)):
        written = nib.load(output / f"sub-01/pet/{MNI}_desc-{desc}_pet.nii.gz")
        np.testing.assert_array_equal(written.dataobj, img.dataobj)


def test_the_sidecar_says_which_mask_and_which_noise(study):
    paired, auto = (sidecar(study[2], f"{e}_desc-tpst_pet") for e in (MNI, "sub-02_ses-a"))
    assert paired["Denoising"]["mask"]["source"].endswith(f"{MNI}_desc-brain_mask.nii.gz")
    assert paired["Denoising"]["noise_fwhm_source"].startswith("ReconFilterSize")
    assert (paired["SkullStripped"], paired["Resolution"]) == (True, "2 x 2.5 x 3 mm")
    assert auto["Denoising"]["mask"]["source"] == "auto"
    assert auto["Denoising"]["settings"]["noise_fwhm"] is None
    assert (auto["SkullStripped"], auto["FrameTimesStart"]) == (False, [0, 60])


def test_the_users_options_come_first(study, tmp_path):
    options = ["--mask", "auto", "--noise-fwhm", 0, "--space-label", "MNI152NLin2009cAsym"]
    assert app(study[0], tmp_path, "participant", "--derivatives", study[1], *options) == 0
    record = sidecar(tmp_path, f"{MNI}_desc-tpst_pet")["Denoising"]
    assert (record["mask"]["source"], record["settings"]["noise_fwhm"]) == ("auto", [0, 0, 0])


def test_a_wrong_filter_can_be_ignored(study, tmp_path):
    options = ["--ignore-recon-filter", "--tracer-label", "FDG"]
    assert app(study[0], tmp_path, "participant", *options) == 0
    record = sidecar(tmp_path, "*_desc-tpst_pet")["Denoising"]
    assert record["settings"]["noise_fwhm"] is None


def test_a_mask_that_shows_its_noise_needs_no_filter(tmp_path):
    noise = np.random.default_rng(0).normal(100, 5, (24, 24, 24))
    add(dataset(tmp_path / "raw"), "sub-01_pet", noise, GAUSSIAN | {"ReconFilterSize": 8})
    add_mask(tmp_path / "raw", "sub-01", noise > 0)
    with blank_reports():
        assert app(tmp_path / "raw", tmp_path / "out", "participant") == 0
    record = sidecar(tmp_path / "out", "*_desc-tpst_pet")["Denoising"]
    assert (record["settings"]["noise_fwhm"], record["warnings"]) == (None, [])
    assert record["noise_fwhm_source"] == "Estimated from the image"


def test_no_advice_to_use_what_the_app_lacks():
    ways_out = ("replicate_img", "Give --replicate."), ("fwhm", "Give --fwhm.")
    with collect() as said, pytest.warns(nt.NeurotpstWarning), without_advice_on(OF_ONE_IMAGE):
        warn("It is odd.", *ways_out)
    assert said.warnings == ["It is odd. Give --fwhm."]


def test_outputs_are_not_made_in_a_private_folder(tmp_path, monkeypatch):
    """On Windows a file keeps the permissions of the folder in which it was made."""
    save, folders = nt.DenoiseResult.save, []

    def watched(self, path, **extras):
        folders.append([folder.stat().st_mode for folder in path.parents[:2]])
        return save(self, path, **extras)

    monkeypatch.setattr(nt.DenoiseResult, "save", watched)
    assert app(cohort(tmp_path / "raw", 1), tmp_path / "out", "participant") == 0
    ((hidden, visible),) = folders
    assert hidden == visible


def test_broken_subjects_do_not_stop_the_others(tmp_path, capsys):
    raw, output = cohort(tmp_path / "raw", 5), tmp_path / "out"
    scans = sorted(raw.rglob("*.nii.gz"))
    scans[0].write_bytes(scans[0].read_bytes()[:900])
    (raw / "sub-02/pet/sub-02_pet.json").write_text("{")
    scans[2].unlink()
    scans[2].symlink_to("not fetched")
    nib.save(nib.load(scans[3]), scans[3].with_suffix(""))
    assert app(raw, output, "participant", "--quiet") == 1
    said = capsys.readouterr().err
    assert "4 of 5 images failed, in sub-01, sub-02, sub-03, sub-04." in said
    assert "Unexpected" not in said
    assert [path.name for path in output.glob("sub-*")] == ["sub-05"]
    add(raw, "sub-02_pet", fields=PET)
    assert app(raw, output, "participant", "--participant-label", "02") == 0
    assert sorted(path.name[:6] for path in output.glob("logs/*")) == ["sub-01", "sub-03", "sub-04"]


def test_a_second_run_skips_only_what_is_the_same(tmp_path, capsys):
    raw, output = dataset(tmp_path / "prep", "PETPrep"), tmp_path / "out"
    scan = add(raw, "sub-01_desc-preproc_pet", fields=PET)
    add_mask(raw, "sub-01")

    def is_skipped(*options):
        assert app(raw, output, "participant", *options) == 0
        return "0 denoised and 1 already" in capsys.readouterr().out

    assert not is_skipped("--bootstrap", 2)
    assert list(output.rglob("*tpstSE*"))
    assert not is_skipped()
    assert not list(output.rglob("*SE*"))
    stamps = {path: path.stat().st_mtime_ns for path in output.rglob("*.*")}
    scan.touch()
    assert is_skipped("--omp-nthreads", 1, "--degree", 2)
    assert stamps == {path: path.stat().st_mtime_ns for path in output.rglob("*.*")}
    assert not is_skipped("--force")
    for change in (
        lambda: add(raw, "sub-01_desc-preproc_pet", noisy(99)),
        lambda: add_mask(raw, "sub-01", np.roll(MASK, 1, axis=0)),
        lambda: write_json(raw / "pet.json", {"TracerName": "PIB", "BodyPart": "brain"}),
        lambda: next(output.rglob("*_report.html")).unlink(),
    ):
        change()
        assert not is_skipped()


def test_other_datasets_are_not_written_into(study, capsys):
    raw, prep, _ = study
    before = sorted(raw.rglob("*"))
    for output in (raw, raw / "sub-01" / "out", prep):
        assert app(raw, output, "participant") == 2
        assert "output folder" in capsys.readouterr().err
    assert sorted(raw.rglob("*")) == before


def test_nprocs_gives_the_same_images(tmp_path):
    raw = cohort(tmp_path / "raw", 2)
    assert app(raw, tmp_path / "serial", "participant", "--nprocs", 1) == 0
    assert app(raw, tmp_path / "parallel", "participant", "--n_cpus", 2) == 0
    assert_same_images(tmp_path / "serial", tmp_path / "parallel")


@pytest.mark.parametrize(
    ("nprocs", "threads", "n_images", "expected"),
    [
        (None, None, 9, (1, 8)),
        (None, 99, 9, (1, 8)),
        (4, None, 9, (4, 1)),
        (4, None, 2, (2, 2)),
        (99, 3, 9, (2, 3)),
        (2, 4, 9, (1, 2)),
    ],
)
def test_never_more_threads_than_cores(monkeypatch, nprocs, threads, n_images, expected):
    monkeypatch.setattr("neurotpst.runtime.machine._cores", lambda: 8)
    assert processes.share_cores(nprocs, threads, n_images) == expected


def test_a_killed_process_fails_only_its_own_item():
    harmless, fatal = signal.SIGCHLD, signal.SIGKILL
    ended = list(processes.in_processes(signal.raise_signal, [harmless, fatal, harmless], 2))
    lost = [item for item, result in ended if isinstance(result, WorkerLost)]
    assert (len(ended), lost) == (3, [fatal])


@pytest.mark.shared_data
def test_with_real_sidecars(shared, tmp_path):
    raw = shutil.copytree(
        shared / "data/bids/pet002", tmp_path / "raw", copy_function=shutil.copyfile
    )
    (raw / "sub-01/ses-rescan/pet").chmod(0o755)
    add(raw, "sub-01_ses-rescan_pet", series(36))
    assert app(raw, tmp_path / "out", "participant", "--fwhm", 5) == 0
    assert sidecar(tmp_path / "out", "*_desc-tpst_pet")["TracerName"] == "DASB"
    validate(tmp_path / "out")


@pytest.mark.parametrize("directions", [("AP", "PA"), ("AP",)])
def test_an_m0_scan_is_never_named_after_the_other_direction(tmp_path, directions):
    raw, output = dataset(tmp_path / "raw"), tmp_path / "out"
    add(raw, "sub-01_dir-PA_asl", series(2), ASL | {"M0Type": "Separate"})
    fields = {"IntendedFor": "perf/sub-01_dir-PA_asl.nii.gz"}
    scans = [add(raw, f"sub-01_dir-{d}_m0scan", fields=fields, folder="perf") for d in directions]
    assert app(raw, output, "participant", "--modality", "asl", "--fwhm", 0) == 0
    (copy,) = output.rglob("*_m0scan.nii.gz")
    assert copy.name == f"sub-01_dir-{directions[-1]}_desc-tpst_m0scan.nii.gz"
    np.testing.assert_array_equal(nib.load(copy).dataobj, nib.load(scans[-1]).dataobj)
