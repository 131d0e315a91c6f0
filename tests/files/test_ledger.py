"""Only what a sidecar lists, unchanged, is replaced or deleted: in every way in."""

import hashlib
import json

import pytest
from cohorts import add, app, blank_reports, cohort, read_json, write_json
from scans import MASK, image, noisy, saved

import neurotpst as nt
from neurotpst.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def edit(path):
    path.write_bytes(path.read_bytes() + b"\n")


@pytest.fixture(scope="module")
def full():
    return nt.denoise(image(noisy()), fwhm=6, n_bootstrap=2, atlas_img=image(MASK), suvr_region=1)


@pytest.fixture(scope="module")
def plain():
    return nt.denoise(image(noisy()), image(MASK), fwhm=6)


def save_all(result, folder, **how):
    extras = {"noise": folder / "noise.nii", "spline": folder / "fit.npz"}
    return result.save(folder / "x.nii.gz", **extras, **how)


KINDS = "image", "sidecar", "metrics", "regions", "suvr", "se", "mask", "noise", "spline"


@pytest.mark.parametrize("kind", KINDS)
def test_an_edited_file_is_replaced_only_by_force(full, tmp_path, kind):
    save_all(full, tmp_path)
    path = save_all(full, tmp_path)[kind]
    edit(path)
    edited = contents(tmp_path)
    with pytest.raises(nt.InputError, match=f"{path.name} would be overwritten.*changed.*--force"):
        save_all(full, tmp_path)
    assert contents(tmp_path) == edited
    save_all(full, tmp_path, force=True)
    assert path.read_bytes() != edited[path.name]


@pytest.mark.parametrize("name", ["x.nii.gz", "noise.nii", "fit.npz", "x_metrics.tsv", "x.json"])
@pytest.mark.parametrize(
    "text", [b'{"files": ["x.nii.gz"]}', b"[]", b"\xff\x00", b"[" * 10**5], ids=len
)
def test_a_strangers_file_is_kept_and_an_empty_one_is_not(plain, tmp_path, name, text):
    (tmp_path / name).write_bytes(text)
    with pytest.raises(nt.InputError, match=f"{name} would be overwritten.*0.3 have no checksums"):
        save_all(plain, tmp_path)
    assert contents(tmp_path) == {name: text}
    (tmp_path / name).write_bytes(b"")
    save_all(plain, tmp_path)
    assert (tmp_path / name).read_bytes()


def test_the_checksums_are_those_of_sha256sum(full, tmp_path):
    listed = read_json(save_all(full, tmp_path)["sidecar"])["files"]
    actual = {name: hashlib.sha256(raw).hexdigest() for name, raw in contents(tmp_path).items()}
    assert {name for name in actual if listed[name] != actual[name]} == {"x.json"}


@pytest.mark.parametrize("force", [False, True])
def test_a_rerun_deletes_only_what_is_as_it_was_written(full, plain, tmp_path, force):
    files = save_all(full, tmp_path)
    edit(files["regions"])
    edit(files["suvr"])
    plain.save(tmp_path / "x_lower.nii.gz")
    before = set(contents(tmp_path))
    plain.save(tmp_path / "x.nii.gz", force=force)
    assert before - set(contents(tmp_path)) == {f"x_{k}.nii.gz" for k in ("se", "log10se", "mask")}


def test_a_sidecar_cannot_have_other_files_deleted(plain, tmp_path):
    (tmp_path / "out").mkdir()
    sidecar = plain.save(tmp_path / "out" / "x.nii")["sidecar"]
    digest = hashlib.sha256(b"mine").hexdigest()
    for path in (tmp_path / "x_se.nii", tmp_path / "out" / "notes.txt"):
        path.write_bytes(b"mine")
    write_json(sidecar, {"files": {"../x_se.nii": digest, "notes.txt": digest}})
    plain.save(tmp_path / "out" / "x.nii", force=True)
    assert list(contents(tmp_path).values()).count(b"mine") == 2


def test_two_suffixes_never_share_one_record(full, plain, tmp_path):
    full.save(tmp_path / "d.nii.gz")
    before = contents(tmp_path)
    with pytest.raises(nt.InputError, match=r"record of d\.nii\.gz"):
        plain.save(tmp_path / "d.nii")
    assert contents(tmp_path) == before
    plain.save(tmp_path / "d.nii", force=True)
    assert set(contents(tmp_path)) == {"d.nii", "d.json", "d_metrics.tsv"}


def test_force_never_replaces_an_input(tmp_path, capsys):
    scan = str(saved(image(noisy()), tmp_path / "in.nii"))
    assert main(["denoise", scan, "-o", scan, "--force"]) == 2
    assert "overwrite the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        "denoise mask.nii --fwhm 4 -o out.nii",
        "reconstruct fit.npz -o out.nii",
        "mesh mask.nii --cell-size 12 -o out.vtu",
        "points cloud.csv --n-tetrahedra 20 --degree 2 -o out.csv",
    ],
    ids=lambda command: command.split()[0],
)
def test_every_command_follows_the_rule(plain, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    saved(image(MASK), "mask.nii")
    plain.spline.to_filename("fit.npz")
    rows = noisy().ravel()[:800].reshape(-1, 4)
    (tmp_path / "cloud.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    words = command.split()
    (output := tmp_path / words[-1]).write_text("mine")
    assert (main(words), output.read_text()) == (2, "mine")
    assert [main([*words, "--force"]), main(words)] == [0, 0]
    edit(output)
    assert main(words) == 2


@pytest.fixture
def study(tmp_path):
    raw, output = cohort(tmp_path / "raw", 1), tmp_path / "out"
    atlas = saved(image(MASK), tmp_path / "atlas.nii")
    with blank_reports():
        assert app(raw, output, "participant", "--fwhm", 5, "--atlas", atlas) == 0
        yield raw, output, atlas


def test_the_app_spares_an_annotated_table(study, capsys):
    raw, output, atlas = study
    edit(table := next(output.rglob("*_regions.tsv")))
    annotated = table.read_bytes()
    assert app(raw, output, "participant", "--fwhm", 6, "--atlas", atlas) == 1
    assert "--force" in capsys.readouterr().err
    assert app(raw, output, "participant", "--fwhm", 6) == 0
    assert "left alone" in capsys.readouterr().err
    assert table.read_bytes() == annotated
    assert app(raw, output, "participant", "--fwhm", 6, "--atlas", atlas, "--force") == 0
    assert table.read_bytes() != annotated


def test_the_apps_outputs_without_checksums_need_force_once(study, capsys):
    raw, output, _ = study
    sidecar = next(output.rglob("*_pet.json"))
    content = json.loads(sidecar.read_text())
    content["Denoising"]["files"] = list(content["Denoising"]["files"])
    write_json(sidecar, content)
    add(raw, "sub-01_pet", noisy(5))
    assert app(raw, output, "participant", "--fwhm", 5) == 1
    assert "0.3 have no checksums" in capsys.readouterr().err
    assert app(raw, output, "participant", "--fwhm", 5, "--force") == 0
    assert app(raw, output, "participant", "--fwhm", 6) == 0


def test_the_group_level_spares_an_annotated_table(study):
    raw, output, _ = study
    assert [app(raw, output, "group"), app(raw, output, "group")] == [0, 0]
    edit(output / "group_regions.tsv")
    assert [app(raw, output, "group"), app(raw, output, "group", "--force")] == [2, 0]
