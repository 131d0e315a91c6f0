"""The interfaces, in real Nipype workflows."""

import json
import pickle
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nipype import MapNode, Node, Workflow
from scans import MASK, TRUTH, image, noisy, saved, series
from traits.api import TraitError

import neurotpst as nt
from neurotpst.interfaces import Denoise, MeshFromMask, Metrics
from neurotpst.options import OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    volumes = {"a": noisy(1), "b": noisy(2), "series": series(2), "mask": MASK, "truth": TRUTH + 30}
    return {k: str(saved(image(v), tmp_path / "in" / f"{k}.nii.gz")) for k, v in volumes.items()}


@pytest.mark.slow
def test_a_workflow_on_several_processes_and_its_cache(files, tmp_path):
    def run(threads):
        mesh = Node(MeshFromMask(mask_file=files["mask"], cell_size=8), "mesh")
        denoise = MapNode(Denoise(mask_file=files["mask"], num_threads=threads), "in_file", "fit")
        denoise.inputs.in_file = [files["a"], files["b"]]
        judge = Metrics(reference_file=files["truth"], mask_file=files["mask"])
        metrics = MapNode(judge, "in_file", "metrics")
        flow = Workflow("flow", base_dir=str(tmp_path))
        flow.config["execution"].update(remove_unnecessary_outputs=False, poll_sleep_duration=0.05)
        flow.connect(mesh, "out_file", denoise, "mesh_file")
        flow.connect(denoise, "out_file", metrics, "in_file")
        nodes = flow.run("MultiProc", plugin_args={"n_procs": 2})
        outputs = {node.name: node.result.outputs for node in nodes}
        return outputs, [Path(path).stat().st_mtime_ns for path in outputs["fit"].out_file]

    # Kernels have run before the plugin forks.
    mesh = nt.mesh_from_mask(files["mask"], cell_size=8)
    plain = nt.denoise(files["b"], files["mask"], mesh=mesh, n_jobs=1, reference_img=files["truth"])
    outputs, stamps = run(1)
    assert outputs["mesh"].n_tetrahedra == len(mesh.tetrahedra)
    written = nib.load(outputs["fit"].out_file[1])
    np.testing.assert_allclose(written.dataobj, plain.img.dataobj, atol=1e-3)
    assert outputs["metrics"].rmse[1] == pytest.approx(plain.metrics["rmse"], rel=1e-4)
    assert run(2)[1] == stamps
    saved(image(noisy(3)), files["b"])
    assert [new == old for new, old in zip(run(1)[1], stamps, strict=True)] == [True, False]


def test_every_output_lies_in_the_nodes_folder(files, tmp_path):
    extras = {"n_bootstrap": 2, "confidence": 0.9, "report": True, "save_spline": True}
    extras |= {"atlas_file": files["mask"], "suvr_region": 1, "save_noise": True}
    sidecar = Path(files["series"]).with_name("series.json")
    sidecar.write_text('{"FrameTimesStart": [0, 9], "FrameDuration": [9, 9]}')
    denoise = Denoise(in_file=files["series"], mask_file="auto", noise_fwhm=[0, 0, 1], **extras)
    outputs = Node(denoise, "fit", base_dir=str(tmp_path)).run().outputs.get()
    assert {Path(path).parent for path in outputs.values()} == {tmp_path / "fit"}
    assert Path(outputs["out_file"]).name == "series_tpst.nii.gz"
    judged = Metrics(in_file=outputs["out_file"], reference_file=files["series"]).run().outputs
    error = nib.load(outputs["out_file"]).get_fdata() - series(2)
    np.testing.assert_allclose(judged.mae, np.abs(error).mean(axis=(0, 1, 2)))


def annexed(path, name):
    """A link called `name`, to the file under a key's name, as in a DataLad dataset."""
    key = Path(path).rename(Path(path).with_name(f"MD5E-s1--{len(name)}.nii.gz"))
    Path(name).symlink_to(key)
    return name


def test_outputs_are_named_after_links_and_not_their_targets(files, tmp_path):
    scan, mask = annexed(files["a"], "pet.nii.gz"), annexed(files["mask"], "brain.nii.gz")
    for interface, name in (
        (Denoise(in_file=scan, mask_file=mask), "pet_tpst.nii.gz"),
        (MeshFromMask(mask_file=mask, cell_size=8), "brain_mesh.vtu"),
        (Metrics(in_file=scan, reference_file=files["b"], mask_file=mask), "pet_vs_reference.tsv"),
    ):
        assert interface.inputs.mask_file == str(tmp_path / mask)
        node = Node(interface, type(interface).__name__, base_dir=str(tmp_path))
        assert Path(node.run().outputs.out_file).name == name


@pytest.mark.parametrize(
    ("name", "text"),
    [("dwi.bval", "0 " * 6), ("dwi.json", '{"FrameDuration": [9, 9, 9, 9, 9, 9]}')],
)
def test_files_beside_a_link_are_found_and_count_for_the_cache(files, tmp_path, name, text):
    scan = annexed(saved(image(series(6)), files["series"]), "dwi.nii.gz")

    def fit():
        node = MapNode(Denoise(mask_file=files["mask"]), "in_file", "fit", base_dir=str(tmp_path))
        node.inputs.in_file = [scan]
        return json.loads(Path(node.run().outputs.sidecar_file[0]).read_text())["series"]["fit"]

    assert fit() == "separate"
    Path(name).write_text(text)
    assert fit() == "joint"


def test_the_mask_and_the_settings_count_for_the_cache(files):
    def key(**inputs):
        denoise = Denoise(in_file=files["a"], mask_file=files["mask"], **inputs)
        return pickle.loads(pickle.dumps(denoise)).inputs.get_hashval("content")[1]

    keys = [key(), key(fwhm=4), key(fwhm=5), key(adaptive=False), key(noise_fwhm=2)]
    saved(image(~MASK), files["mask"])
    assert len({*keys, key()}) == 6


def test_the_inputs_are_the_options():
    names = set(Denoise().inputs.copyable_trait_names())
    renamed = {"mesh": "mesh_file", "n_jobs": "num_threads"}
    expected = {renamed.get(n, n.replace("_img", "_file")) for n, o in OPTIONS.items() if o.flag}
    assert names == expected | {
        "in_file",
        "out_file",
        "report",
        "save_spline",
        "save_noise",
        "force",
    }
    assert "FWHM" in Denoise.help(returnhelp=True)


def test_bad_inputs(files):
    with pytest.raises(TraitError, match="--fwhm must be one number or three"):
        Denoise(fwhm=-1)
    with pytest.raises(TraitError, match="mask_file"):
        Denoise(mask_file="absent.nii")
    with pytest.raises(nt.InputError, match="Give only one"):
        Denoise(in_file=files["a"], fwhm=4, penalty="gcv").run()
    with pytest.raises(nt.InputError, match="overwrite the input"):
        Denoise(in_file=files["a"], out_file=files["a"]).run()


def test_the_noises_level_is_a_number_or_a_file_by_its_whole_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sd.nii").touch()
    assert Denoise(noise_sd="0.5").inputs.noise_sd == 0.5
    assert Denoise(noise_sd="sd.nii").inputs.noise_sd == str(tmp_path / "sd.nii")
    for wrong in (-1, "absent.nii"):
        with pytest.raises(TraitError):
            Denoise(noise_sd=wrong)
