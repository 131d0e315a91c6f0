"""Outputs name no folder and no person, and show no face."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from cohorts import PET, add, app, dataset, read_json, write_json
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scans import MASK, finer, image, noisy, saved, series

import neurotpst as nt
from neurotpst.cli.main import main
from neurotpst.report.slices import Outline, Planes

pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
SECRET = "Hidden"
OF_A_PERSON = dict.fromkeys(
    """PatientName PatientID PatientBirthDate PatientSex AccessionNumber ReferringPhysicianName
    StudyID StudyInstanceUID SeriesInstanceUID AcquisitionDateTime ImageComments""".split(),  # noqa: SIM905
    SECRET,
) | {"const": {"PatientName": SECRET}, "Atlas": f"/home/{SECRET}/a.nii"}


def labelled(img):
    img.header["descrip"] = img.header["aux_file"] = img.header["db_name"] = SECRET
    return img


def leaks(folder):
    def text(path):
        return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()

    files = [path for path in folder.rglob("*") if path.is_file()]
    assert files
    words = SECRET.lower().encode(), folder.parent.name.encode()
    # The reports' style sheet has the word too.
    cleaned = {path.name: text(path).lower().replace(b"overflow: hidden", b"") for path in files}
    return [name for name, content in cleaned.items() if any(word in content for word in words)]


@pytest.mark.parametrize("is_relative", [False, True])
def test_a_plain_run(tmp_path, monkeypatch, is_relative):
    monkeypatch.chdir(tmp_path)
    folder = (
        tmp_path.relative_to(tmp_path) if is_relative else tmp_path
    ) / f"{SECRET} one/{SECRET}"
    folder.mkdir(parents=True)
    (tmp_path / "out").mkdir()
    scan = saved(labelled(image(noisy())), folder / "pet.nii.gz")
    write_json(folder / "pet.json", PET | OF_A_PERSON | {"PatientPosition": "HFS"})
    mask = saved(finer(MASK * 0.9 + 0.01), folder / "mask.nii")
    atlas = saved(image(MASK), folder / "atlas.nii")
    (folder / "atlas.tsv").write_bytes("index\tname\n1\tRégion\n".encode("cp1252"))
    options = ["--mask", mask, "--atlas", atlas, "--report", "--save-noise", tmp_path / "out/n.nii"]
    assert main(list(map(str, ["denoise", scan, "-o", "out/x.nii.gz", *options]))) == 0
    assert leaks(tmp_path / "out") == []
    sidecar = read_json(tmp_path / "out/x.json")
    assert any("mask.nii is probabilistic" in note for note in sidecar["notes"])
    assert any("table atlas.tsv is not UTF-8" in text for text in sidecar["warnings"])
    assert (sidecar["input"]["name"], sidecar["settings"]["mask_img"]) == ("pet.nii.gz", "mask.nii")
    assert (PET | {"PatientPosition": "HFS"}).items() <= sidecar.items()


def test_the_app(tmp_path):
    raw, output = dataset(tmp_path / f"{SECRET} one" / SECRET, name=""), tmp_path / "out"
    fields = {"M0Type": "Separate", "SpatialReference": f"file:///{SECRET}/t.nii"} | OF_A_PERSON
    paths = [
        add(raw, "sub-01_asl", series(2), fields),
        add(raw, "sub-01_m0scan", fields=OF_A_PERSON, folder="perf"),
    ]
    for path in paths:
        saved(labelled(image(nib.load(path).get_fdata())), path)
    (raw / "aslcontext.tsv").write_text("volume_type\ncontrol\n")
    add(raw, "sub-02_asl").write_bytes(b"cut short")
    mask = saved(finer(MASK), raw.parent / "mask.nii")
    options = ["--modality", "asl", "--fwhm", 5, "--mask", mask]
    assert [app(raw, output, level, *options) for level in ("participant", "group")] == [1, 0]
    assert leaks(output) == []
    assert list(output.rglob("*_m0scan.nii.gz"))
    assert "sub-02_asl.nii.gz" in read_json(next(output.glob("logs/*.json")))["message"]


def test_an_earlier_runs_record_is_not_carried_on(tmp_path):
    first = nt.denoise(image(series(2)), fwhm=5).save(tmp_path / "a.nii")
    saved(image(noisy()), first["image"])
    assert "series" in read_json(first["sidecar"])
    assert "series" not in nt.denoise(first["image"], fwhm=5).sidecar


@pytest.mark.parametrize("mask", ["head", "brain", "all"])
def test_the_sagittal_slice_does_not_depend_on_the_face(mask):
    x, y, z = 2.0 * (np.indices((80, 120, 110)).T - [40, 60, 62]).T
    brain = (x / 66) ** 2 + (y / 85) ** 2 + ((z - 15) / 62) ** 2 < 1
    skull = (x / 76) ** 2 + (y / 97) ** 2 + (z / 90) ** 2 < 1

    def drawn(nose):
        head = skull | ((abs(x) < 10) & (y > 60) & (y < 108) & (abs(z + nose) < 12))
        given = {"head": head, "brain": brain, "all": np.ones_like(head)}[mask]
        planes = Planes.through(given if mask != "head" else skull, np.full(3, 2.0))
        figure = planes.without_face(given).row(head * 1.0, (0, 1), "gray", [Outline(given)])
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[:, :380]

    np.testing.assert_array_equal(drawn(55), drawn(70))
    assert (drawn(55) != drawn(-20)).any()
