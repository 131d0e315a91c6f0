"""Which mask and which T1w belong to an image."""

import nibabel as nib
import numpy as np
import pytest
from cohorts import FOLDERS, add, add_mask, app, blank_reports, dataset, read_json, write_json
from scans import TRUTH

import neurotpst as nt
from neurotpst.bids.datasets import Dataset, File
from neurotpst.bids.finding.partners import best_guides, best_masks

pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")


def file(stem, ending, folder):
    """`stem` may start with the name of another dataset and a colon."""
    link, _, stem = stem.rpartition(":")
    parts = ["sub-1", *filter(None, stem.split("_"))]
    levels = [part for part in parts if part.startswith(("sub-", "ses-"))]
    name = "_".join(filter(None, [*parts, ending]))
    return File(Dataset(link, link, "", True), "/".join([*levels, folder, f"{name}.nii.gz"]))


def chosen(choose, image, stems, ending, folder=None):
    own = FOLDERS[image.rpartition("_")[2]]
    files = {file(stem, ending, folder or own): stem for stem in stems}
    return {files[each] for each in choose(file(image, "", own), files)}


@pytest.mark.parametrize(
    ("image", "best", "others"),
    [
        ("ses-a_trc-X_run-1_pet", ["ses-a"], ["ses-b", "", "ses-a_run-2", "ses-a_trc-Y"]),
        ("ses-a_trc-X_run-1_pet", ["ses-a_trc-X"], ["ses-a"]),
        ("trc-X_run-1_pet", ["trc-X_run-01"], ["trc-X", "run-1", ""]),
        ("trc-X_run-1_pet", ["trc-X", "run-1"], [""]),
        ("trc-X_pet", ["trc-X"], ["other:trc-X"]),
        ("trc-X_pet", ["other:trc-X"], [""]),
        ("pet", ["one:", "two:"], []),
        ("pet", [], ["run-1", "space-A"]),
        ("ses-a_pet", [], [""]),
        ("ses-a_space-A_res-2_pet", ["space-A_res-2"], ["ses-a", "ses-a_space-A_res-1"]),
        ("space-A_cohort-1_pet", [], ["space-A", "space-A_cohort-2"]),
        ("space-T1w_pet", [], [""]),
        ("pvc-gtm_pet", [""], ["pvc-mg"]),
        ("task-a_echo-2_bold", ["task-a_echo-2"], ["task-a_echo-1"]),
        ("task-a_echo-2_bold", ["task-a_echo-1"], ["task-b"]),
        ("acq-tse_desc-preproc_T2w", ["acq-mprage"], ["acq-mprage_space-A"]),
        ("ses-a_acq-tse_space-T1w_desc-preproc_T2w", ["acq-mprage_run-2"], ["ses-b"]),
        ("acq-tse_desc-preproc_T2w", ["acq-tse"], ["acq-mprage", ""]),
        ("acq-tse_desc-preproc_T2w", ["acq-a", "acq-b"], []),
        ("acq-tse_desc-preproc_T2w", [], ["other:acq-mprage"]),
        ("acq-tse_T2w", [], ["acq-mprage"]),
        ("acq-a_desc-preproc_T1w", [], ["acq-b"]),
    ],
)
def test_masks(image, best, others):
    assert chosen(best_masks, image, [*others, *best], "desc-brain_mask") == set(best)


@pytest.mark.parametrize(
    ("image", "best", "others"),
    [
        ("space-T1w_pet", [""], ["space-A"]),
        ("space-anat_pet", ["acq-mprage"], []),
        ("space-ACPC_dwi", ["space-ACPC"], [""]),
        ("desc-preproc_T2w", [""], ["space-A"]),
        ("desc-preproc_pet", [], ["", "space-A"]),
        ("space-A_cohort-1_pet", [], ["", "space-B", "space-A_cohort-2"]),
        ("ses-a_space-T1w_pet", ["ses-a"], ["", "ses-b"]),
        ("ses-a_space-T1w_pet", [""], ["ses-b"]),
        ("ses-a_space-T1w_pet", ["ses-b"], []),
        ("ses-a_space-T1w_pet", ["ses-b", "ses-c"], []),
        ("run-1_space-T1w_pet", ["run-1", "run-2"], []),
        ("space-A_res-2_pet", ["space-A_res-2"], ["space-A", "space-A_res-1"]),
        ("space-A_res-2_pet", ["space-A_res-1"], []),
        ("space-T1w_pet", ["other:"], []),
        ("ses-a_space-T1w_pet", [""], ["other:ses-a"]),
        ("ses-a_space-A_pet", ["other:ses-a_space-A"], ["space-A"]),
        ("space-A_desc-preproc_T1w", [], ["space-A"]),
    ],
)
def test_guides(image, best, others):
    assert chosen(best_guides, image, [*others, *best], "desc-preproc_T1w", "anat") == set(best)


@pytest.fixture
def prep(tmp_path):
    root = dataset(tmp_path / "prep", "PETPrep")
    add(root, "sub-01_trc-X_run-1_space-T1w_desc-preproc_pet")
    with blank_reports():
        yield root


def output_sidecar(output, subject="01"):
    (path,) = output.glob(f"sub-{subject}/pet/*_desc-tpst_pet.json")
    return read_json(path)


def test_equal_masks_fail_the_image_unless_a_mask_is_given(prep, tmp_path, capsys):
    masks = [add_mask(prep, f"sub-01_{entity}_space-T1w") for entity in ("trc-X", "run-1")]
    assert app(prep, tmp_path / "out", "participant") == 1
    said = "".join(capsys.readouterr().err.split())
    assert all(mask.name in said for mask in masks)
    assert not list(tmp_path.glob("out/sub-*"))
    assert app(prep, tmp_path / "out", "participant", "--mask", masks[0]) == 0


def test_each_subject_is_guided_by_its_own_t1w(prep, tmp_path, capsys):
    output, mask = tmp_path / "out", add_mask(prep, "sub-01_space-T1w")
    guide = add(prep, "sub-01_desc-preproc_T1w", TRUTH)
    add(prep, "sub-02_space-T1w_desc-preproc_pet")
    add(prep, "sub-02_T1w", TRUTH)

    def said():
        assert app(prep, output, "participant", "--guide", "anat") == 0
        return " ".join(" ".join(capsys.readouterr()).split())

    assert "sub-02_space-T1w_desc-preproc_pet.nii.gz: It was fitted without a guide" in said()
    (scan,) = prep.glob("sub-01/pet/*_pet.nii.gz")
    (written,) = output.glob("sub-01/pet/*_pet.nii.gz")
    plain = nt.denoise(scan, mask, guide_img=guide)
    np.testing.assert_array_equal(nib.load(written).dataobj, plain.img.dataobj)
    uris = [f"bids:petprep:{path.relative_to(prep).as_posix()}" for path in (scan, mask, guide)]
    assert output_sidecar(output)["Sources"] == uris
    unguided = output_sidecar(output, "02")["Denoising"]
    assert unguided["settings"]["guide_img"] is None
    assert "without a guide" in unguided["warnings"][-1]
    assert "0 denoised and 2 already" in said()
    add(prep, "sub-01_desc-preproc_T1w", TRUTH**2)
    assert "1 denoised and 1 already" in said()
    add(prep, "sub-02_desc-preproc_T1w", TRUTH)
    assert "1 denoised and 1 already" in said()


def test_the_user_chooses_between_equal_guides(prep, tmp_path, capsys):
    guides = [add(prep, f"sub-01_acq-{acq}_desc-preproc_T1w", TRUTH) for acq in "ab"]
    command = [prep, tmp_path / "out", "participant", "--guide"]
    assert app(*command, "anat") == 1
    assert "equally well as its guide" in " ".join(capsys.readouterr().err.split())
    filters = write_json(tmp_path / "filter.json", {"t1w": {"acquisition": "b"}})
    for options, guide in (
        (["anat", "--bids-filter-file", filters], guides[1]),
        (guides[:1], guides[0]),
    ):
        assert app(*command, *options) == 0
        used = output_sidecar(tmp_path / "out")["Denoising"]["settings"]["guide_img"]
        assert used == guide.name
