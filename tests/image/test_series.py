"""Which series are fitted jointly, and how a run says so."""

import json
import warnings

import pytest
from dynamics import MASK, noise_of, truth
from volumes import image

import neurotpst as nt
from neurotpst.cli.main import main
from neurotpst.metadata.sidecar import Sidecar
from neurotpst.options import Settings
from neurotpst.runtime import messages
from neurotpst.volume.series.mode import is_joint

PET = json.dumps({"FrameDuration": [60] * 6})


def written(folder, beside=(), n_frames=6, name="scan.nii.gz"):
    image(truth(n_frames) + noise_of(n_frames, fwhm=0)).to_filename(folder / name)
    for other, content in dict(beside).items():
        (folder / other).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def kind_of_series(path):
    return Sidecar.beside(path, is_series=True).kind


def decide(path, kind=None, **settings):
    with messages.collect() as said:
        kind = kind or kind_of_series(path)
        given = Settings(**settings)
        return is_joint(given.series_mode, kind), " ".join(said.notes)


@pytest.mark.parametrize(
    ("beside", "kind"),
    [
        ({"scan.json": PET}, "pet"),
        ({"scan.json": PET.encode("utf-8-sig")}, "pet"),
        ({"scan.json": PET.encode("utf-16")}, "pet"),
        ({"scan.json": '{"FrameDuration": 60, "Dose": NaN}'}, "pet"),
        ({"scan.json": b'{"FrameDuration": [60], "Units": "\xb5Ci"}'}, "pet"),
        ({"scan.bval": "0 1000"}, "dwi"),
        ({"scan.json": '{"RepetitionTime": 2}', "scan.bval": "0 1000"}, "dwi"),
        ({"scan.json": '{"RepetitionTime": 2}'}, None),
        ({"scan.json": '{"FrameDuration": null}'}, None),
        ({"scan.json": '{"FrameDuration": [2], "Modality": "MR"}'}, None),
        ({"other.json": PET}, None),
    ],
)
def test_the_files_beside_the_image_tell_its_kind(tmp_path, beside, kind):
    path = written(tmp_path, beside)
    assert kind_of_series(path) == kind
    jointly, said = decide(path)
    assert jointly == bool(kind)
    assert jointly or "--series joint" in said


@pytest.mark.parametrize(
    ("name", "sidecar", "harm"),
    [
        ("sub-1_task-a_bold.nii", "{}", "false positives"),
        ("scan.nii", '{"TaskName": "rest"}', "false positives"),
        ("scan.nii", '{"SeriesDescription": "ep2d_bold_moco"}', "false positives"),
        ("pCASL_run1.nii", "{}", "perfusion"),
        ("scan.nii", '{"ArterialSpinLabelingType": "PCASL"}', "perfusion"),
    ],
)
def test_a_joint_fit_of_bold_or_asl_is_warned_of_and_never_advised(tmp_path, name, sidecar, harm):
    path = written(tmp_path, {name.replace(".nii", ".json"): sidecar}, name=name)
    jointly, said = decide(path)
    assert not jointly
    assert "joint" not in said
    with pytest.warns(nt.NeurotpstWarning, match=harm):
        assert decide(path, series="joint")[0]


@pytest.mark.parametrize("name", ["a.b.nii", "a.b.NII.GZ", "a.b.mgz", "a.b.hdr"])
def test_dots_in_a_name_are_kept(tmp_path, name):
    (tmp_path / "a.b.json").write_text(PET)
    assert kind_of_series(tmp_path / name) == "pet"


def test_a_link_is_known_by_its_own_neighbours_and_then_by_its_targets(tmp_path):
    link = tmp_path / "link.nii.gz"
    link.symlink_to(written(tmp_path, {"scan.json": PET}))
    assert kind_of_series(link) == "pet"
    (tmp_path / "link.bval").write_text("0")
    assert kind_of_series(link) == "dwi"


@pytest.mark.parametrize("content", ["", PET[:-4], "[1]", b"\xff\xfe\xfa", "[" * 100_000])
def test_a_damaged_sidecar_is_named_in_a_warning(tmp_path, content):
    with pytest.warns(nt.NeurotpstWarning, match="scan\\.json .* It was ignored"):
        assert not decide(written(tmp_path, {"scan.json": content}))[0]


def test_the_command_goes_on_past_a_damaged_sidecar(tmp_path, capsys):
    scan = written(tmp_path, {"scan.json": PET[:-4]})
    image(MASK).to_filename(tmp_path / "mask.nii")
    files = [str(scan), "--mask", str(tmp_path / "mask.nii"), "-o", str(tmp_path / "out.nii")]
    assert main(["denoise", *files]) == 0
    assert "not valid JSON" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    "settings",
    [{"fwhm": 6}, {"penalty": 1}, {"adaptive": False}, {"shared_penalty": True}],
    ids=str,
)
def test_a_linear_filter_keeps_the_frames_apart(tmp_path, settings):
    assert not decide(written(tmp_path, {"scan.json": PET}), **settings)[0]


def test_what_the_caller_says_comes_first(tmp_path):
    path = written(tmp_path, {"scan.json": PET})
    assert not decide(path, series="separate")[0]
    assert not decide(path, "other")[0]
    assert decide(path, "other", series="joint")[0]


def test_two_frames_of_pet_are_joint_too(tmp_path):
    assert decide(written(tmp_path, {"scan.json": PET}, n_frames=2))[0]


def test_a_list_of_scans_is_no_dynamic_scan(tmp_path):
    image((truth() + noise_of(fwhm=0))[..., 0]).to_filename(tmp_path / "scan.nii")
    (tmp_path / "scan.json").write_text(PET)
    result = nt.denoise([tmp_path / "scan.nii"] * 5, image(MASK), cell_size=12)
    assert result.sidecar["series"] == {"fit": "separate"}


@pytest.mark.parametrize(
    ("options", "fit", "words"),
    [([], "joint", "jointly in space and time"), (["--fwhm", "6"], "separate", "frame by frame")],
)
def test_the_closing_line_and_the_sidecar_say_which(tmp_path, capsys, options, fit, words):
    path, out = written(tmp_path, {"scan.json": PET}), tmp_path / "out.nii"
    assert main(["denoise", str(path), "-o", str(out), *options]) == 0
    assert words in " ".join("".join(capsys.readouterr()).split())
    assert json.loads(out.with_suffix(".json").read_text())["series"]["fit"] == fit


def test_durations_that_are_end_times_get_a_warning():
    starts = [0, 60, 120, 300]
    fine = Sidecar("pet", {"FrameTimesStart": starts, "FrameDuration": [60.4, 60, 180, 300]})
    with warnings.catch_warnings(action="error"):
        assert fine.frame_times(4)[-1] == (300, 600)
    with pytest.warns(nt.NeurotpstWarning, match="2 of the 4 frames overlap"):
        Sidecar(
            "pet", {"FrameTimesStart": starts, "FrameDuration": [60, 120, 300, 600]}
        ).frame_times(4)
