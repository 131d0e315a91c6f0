"""Which images are found, with which mask and which sidecar."""

import json
from pathlib import PurePosixPath, PureWindowsPath

import pytest
from cohorts import PET, add, add_mask, app, dataset, write_json

from neurotpst import InputError, NeurotpstWarning
from neurotpst.bids.datasets import ignored_paths, open_datasets
from neurotpst.bids.finding.images import find_images
from neurotpst.bids.finding.selection import Selection, read_filters
from neurotpst.bids.names import Name
from neurotpst.bids.participant.recon_filter import noise_width
from neurotpst.files.json_files import read_object

RAW = [
    "sub-01_ses-a_trc-FDG_run-01_pet",
    "sub-01_ses-a_trc-FDG_run-02_pet",
    "sub-01_ses-b_trc-PIB_pet",
    "sub-010_pet",
]


def stem(file=None):
    return file and file.path.name.removesuffix(".nii.gz")


def found(root, *derivatives, **selection):
    datasets = open_datasets(str(root), [str(path) for path in derivatives])
    return {stem(image.file): image for image in find_images(datasets, Selection(**selection))}


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Under folders that look like entities, and beside files that are no part of it."""
    root = dataset(tmp_path_factory.mktemp("study") / "sub-study" / "ses-x [1]")
    for name in (*RAW, "sub-01_ses-a_T1w", "sub-01_ses-a_task-rest_bold"):
        add(root, name)
    add(root / "sourcedata", "sub-02_pet")
    add(root / "derivatives" / "other", "sub-03_pet")
    (root / "sub-010" / "pet" / "._sub-010_pet.nii.gz").write_text("macOS")
    return root


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({}, RAW),
        ({"participant": ["sub-01"]}, RAW[:3]),
        ({"participant": ["010"]}, RAW[3:]),
        ({"session": ["b"]}, RAW[2:3]),
        ({"tracer": ["trc-FDG"], "run": ["2"]}, RAW[1:2]),
    ],
)
def test_labels(raw, labels, expected):
    assert list(found(raw, labels=labels)) == expected


def test_a_tracer_does_not_rule_out_other_modalities(raw):
    names = found(raw, modalities=["pet", "T1w"], labels={"tracer": ["PIB"]})
    assert list(names) == ["sub-01_ses-a_T1w", RAW[2]]


def test_reconstruction_and_acquisition_labels(tmp_path):
    pets = ["sub-01_acq-old_pet", "sub-01_rec-acdyn_pet", "sub-01_rec-nacdyn_pet"]
    t1ws = ["sub-01_acq-a_T1w", "sub-01_acq-b_T1w"]
    for name in (*pets, *t1ws):
        add(tmp_path, name)
    assert list(found(tmp_path, labels={"rec": ["rec-acdyn"]})) == pets[1:2]
    assert list(found(tmp_path, labels={"acq": ["old"]})) == pets[:1]
    both = found(tmp_path, modalities=["pet", "T1w"], labels={"acq": ["b"]})
    assert list(both) == [t1ws[1], *pets[1:]]


def test_subjects_whose_folders_are_links(tmp_path):
    root = dataset(tmp_path / "study")
    add(root, "sub-01_pet")
    add(tmp_path / "disk", "sub-02_ses-a_pet", fields={"a": 1})
    add_mask(tmp_path / "disk", "sub-02_ses-a")
    (root / "sub-02").symlink_to((tmp_path / "disk/sub-02").rename(tmp_path / "disk/second"))
    assert list(found(root)) == ["sub-01_pet", "sub-02_ses-a_pet"]
    (image,) = found(root, labels={"participant": ["02"]}).values()
    assert image.file.relative == "sub-02/ses-a/pet/sub-02_ses-a_pet.nii.gz"
    assert (len(image.masks), image.sidecar()) == (1, {"a": 1})
    assert app(root, root / "sub-02/out", "participant") == 2


@pytest.mark.parametrize("flavour", [PurePosixPath, PureWindowsPath])
def test_ignored_paths_with_either_separator(flavour):
    paths = ["sub-1", "sub-1/pet/a.nii", "sub-10/pet", "sub-1/pet/._a.nii", "code/sub-1", ".git"]

    def kept(subjects):
        patterns = ignored_paths(subjects)
        return [p for p in paths if not any(x.search(str(flavour("/", p))) for x in patterns)]

    assert (kept([]), kept(["1"])) == (paths[:3], paths[:2])


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({"session": None}, RAW[3:]),
        ({"run": "*", "datatype": "pet", "suffix": "pet"}, RAW[:2]),
        ({"run": [1, None]}, [RAW[0], *RAW[2:]]),
        ({"trc": "PIB"}, RAW[2:3]),
    ],
)
def test_filter_file(raw, tmp_path, conditions, expected):
    path = write_json(tmp_path / "filter.json", {"pet": conditions, "t1w": {"run": 9}, "fmap": {}})
    assert list(found(raw, filters=read_filters(path))) == expected


def test_a_misspelt_value_in_the_filter_file_is_named(raw, tmp_path):
    filters = read_filters(write_json(tmp_path / "f.json", {"pet": {"session": ["A", " b "]}}))
    names = [image.file.name for image in found(raw, filters=filters).values()]
    with pytest.warns(NeurotpstWarning, match="matches ses 'A' of"):
        Selection(filters=filters).check_found(names, "raw")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"pet": {"sesion": "a"}}', "Did you mean session"),
        ('{"session": "a"}', "must map pet"),
        ('{"pet": {"run": {}}}', "run must be a label"),
        ('{"pet": {"run": 1, "run": 2}}', "gives run twice"),
        ('{"pet": {},}', "not valid JSON.*line 1"),
        ("[]", "one JSON object"),
    ],
)
def test_bad_filter_file(tmp_path, text, cause):
    (tmp_path / "filter.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_filters(tmp_path / "filter.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_json_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "a.json").write_text('{"Units": "µCi",\r\n"Mass": NaN}', encoding)
    assert read_object(tmp_path / "a.json", "sidecar") == {"Units": "µCi", "Mass": None}


@pytest.mark.parametrize(
    "labels",
    [
        ["--participant-label", "01", "99"],
        ["--participant_label", "99"],
        ["--session-label", "a", "99"],
        ["--tracer-label", "99"],
        ["--space-label", "99"],
        ["--rec-label", "99"],
        ["--acq-label", "99"],
    ],
)
def test_a_label_that_matches_nothing_is_an_error(raw, tmp_path, capsys, labels):
    assert app(raw, tmp_path / "out", "participant", *labels) == 2
    assert "-label 99" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_each_derivative_has_its_own_mask(raw, tmp_path):
    root = dataset(tmp_path / "petprep", "PETPrep")
    pairs = {
        "sub-01_run-01": "sub-01_run-1",
        "sub-01_run-02": "sub-01",
        "sub-01_space-MNI_res-1": "sub-01_space-MNI_res-1",
        "sub-01_space-MNI_res-2": "sub-01_space-MNI_res-2",
        "sub-01_space-MNI_res-2_pvc-gtm": "sub-01_space-MNI_res-2",
        "sub-01_space-T1w": None,
    }
    for entities, mask in pairs.items():
        add(root, f"{entities}_desc-preproc_pet")
        add_mask(root, mask or "sub-01")
    add(root, "sub-01_desc-suvr_pet")
    add(root, "sub-01_space-T1w_desc-ref_mask", folder="pet")
    add_mask(root, "sub-01_space-T1w", folder="anat")
    expected = {f"{k}_desc-preproc_pet": v and f"{v}_desc-brain_mask" for k, v in pairs.items()}
    for images in (found(root), found(raw, root)):
        assert {name: stem(*image.masks) for name, image in images.items()} == expected
    assert list(found(root, filters={"pet": {"desc": ["suvr"]}})) == ["sub-01_desc-suvr_pet"]


def test_a_derivative_of_masks_serves_raw_images(raw, tmp_path):
    add_mask(tmp_path, "sub-010")
    images = found(raw, f"strip={tmp_path}")
    assert list(images) == RAW
    assert images[RAW[3]].masks[0].uri == "bids:strip:sub-010/pet/sub-010_desc-brain_mask.nii.gz"


def test_sidecars_are_inherited(tmp_path):
    root, prep = dataset(tmp_path / "raw"), dataset(tmp_path / "prep", "PETPrep")
    write_json(root / "pet.json", {"a": "top", "b": "top", "c": "top", "d": "top"})
    write_json(root / "trc-FDG_pet.json", {"b": "tracer"})
    write_json(root / "trc-PIB_pet.json", {"a": "other tracer"})
    write_json(root / "sub-01" / "sub-01_pet.json", {"c": "subject"})
    add(root, "sub-01_trc-FDG_pet", fields={"d": "own"})
    add(prep, "sub-01_trc-FDG_desc-preproc_pet", fields={"a": "other space"})
    add(prep, "sub-01_trc-FDG_space-T1w_desc-preproc_pet", fields={"d": "derivative"})
    expected = {"a": "top", "b": "tracer", "c": "subject", "d": "own"}
    assert found(root)["sub-01_trc-FDG_pet"].sidecar() == expected
    image = found(root, prep)["sub-01_trc-FDG_space-T1w_desc-preproc_pet"]
    assert image.sidecar() == expected | {"d": "derivative"}


def test_output_names():
    name = Name.parse("sub-1/pet/sub-1_space-A_desc-preproc_pvc-gtm_pet.nii")
    assert name.output("log10se") == "sub-1/pet/sub-1_space-A_pvc-gtm_desc-tpstLog10SE_pet.nii.gz"
    others = ["pet/sub-1_desc-suvr_pet", "pet/sub-1_pet", "anat/sub-1_T1w", "anat/sub-1_T2w"]
    assert len({Name.parse(other).output("report") for other in others}) == 4


@pytest.mark.parametrize(
    ("kind", "size", "entities", "expected"),
    [
        ("Gaussian", 4, {}, (4, 4, 4)),
        (["gaussian"], [4], {"space": "MNI"}, (4, 4, 4)),
        ("XYZ Gauss2.00", "2 mm", {}, (2, 2, 2)),
        ("XYZGAUSSIAN3.00", 3, {}, (3, 3, 3)),
        *((kind, 3, {}, (3, 3, 3)) for kind in ("GaussianXYZ", "Gaussian3D", "PostGaussFilter")),
        ("GaussianXY", 3, {}, None),
        ("GaussianHann", 3, {}, None),
        (["none", "Gaussian"], [0, 5], {}, (5, 5, 5)),
        ("Gaussian", [4, 4, 6], {}, (4, 4, 6)),
        ("Gaussian", [4, 4, 6], {"space": "MNI"}, None),
        ("Gaussian", 4, {"pvc": "gtm"}, None),
        ("Gaussian", [4, 6], {}, None),
        (["Gaussian", "Gaussian"], [3, 4], {}, None),
        (["Gaussian", "Hann"], [3, 4], {}, None),
        ("Gaussian + Hann", 4, {}, None),
        ("non-Gaussian", 4, {}, None),
        ("Shepp", 4, {}, None),
        ("none", 0, {}, None),
        (None, 4, {}, None),
        *(("Gaussian", size, {}, None) for size in (None, 0, -1, True, "n/a", "0.4 cm", 1e9, {})),
    ],
)
def test_reconstruction_filter(kind, size, entities, expected):
    width = noise_width(PET | {"ReconFilterType": kind, "ReconFilterSize": size}, entities)
    assert width.fwhm == expected
    assert width.reason.startswith("Estimated") == (expected is None)


def test_the_specification_gives_the_size_as_fwhm_in_mm():
    from bidsschematools.schema import load_schema

    size = load_schema().objects.metadata.ReconFilterSize.to_dict()
    assert "FWHM" in size["description"]
    assert [form["type"] for form in size["anyOf"]] == ["number", "array"]
    assert size["anyOf"][0]["unit"] == "mm"


@pytest.mark.shared_data
def test_real_sidecars_name_no_filter(shared):
    sidecars = list((shared / "data/bids/pet002").glob("sub-*/*/pet/*_pet.json"))
    assert len(sidecars) == 4
    for path in sidecars:
        fwhm, reason = noise_width(json.loads(path.read_text()), {})
        assert fwhm is None
        assert "names no reconstruction filter" in reason
