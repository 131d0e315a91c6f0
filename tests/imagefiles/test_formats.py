"""Files that other programs wrote."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from nibabel.ecat import EcatImage
from numpy.testing import assert_allclose
from scans import image

import neurotpst as nt
from neurotpst.cli.main import main
from neurotpst.image.inputs import load_inputs
from neurotpst.imagefiles.scan import load_scan
from neurotpst.options import Settings
from neurotpst.runtime import messages

pytestmark = [pytest.mark.shared_data, pytest.mark.filterwarnings("ignore")]

REFUSED = {
    "5d_small.nii": "5 dimensions",
    "analyze_header_only.hdr": "without its voxels",
    "cifti_row_major.dconn.nii": "CIFTI",
    "complex128.nii": "complex",
    "complex64.nii": "complex",
    "not_nifti.nii": "not an image",
    "rgb_3d.nii": "colours",
    "rgba_4d.nii": "colours",
    "surface_ascii.gii": "GIFTI",
}


@pytest.mark.parametrize(("name", "cause"), REFUSED.items())
def test_refused_samples(shared, tmp_path, capsys, name, cause):
    assert main(["denoise", f"{shared}/data/formats/{name}", "-o", f"{tmp_path}/o.nii"]) == 2
    message = capsys.readouterr().err
    assert name in message
    assert cause in message
    assert not list(tmp_path.iterdir())


def test_every_other_sample_is_denoised_on_its_own_grid(shared, tmp_path):
    paths = [path for path in (shared / "data/formats").iterdir() if path.name not in REFUSED]
    assert paths
    for path in sorted(paths):
        source = EcatImage.load(path) if path.suffix == ".v" else nib.load(path)
        data = source.get_fdata()
        data = np.moveaxis(data, 0, -1) if path.name == "minc1_4d.mnc" else data
        mask = np.zeros(data.shape[:3], bool)
        mask[tuple(slice(max(n // 2 - 4, 0), n // 2 + 4) for n in mask.shape)] = True
        result = nt.denoise(path, image(mask, source.affine), outside="keep", penalty=1)
        out = nib.load(result.save(tmp_path / "out.nii")["image"])
        assert out.shape == data.shape, path.name
        assert_allclose(out.affine, source.affine, atol=1e-4, err_msg=path.name)
        assert_allclose(out.get_fdata()[~mask], data[~mask], rtol=1e-6, err_msg=path.name)
        fitted, given = out.get_fdata()[mask], data[mask]
        assert np.isfinite(fitted).all(), path.name
        assert np.nanstd(fitted - given) <= np.nanstd(given) + 1e-6, path.name


@pytest.mark.parametrize(("code", "is_known"), [(0, True), (3, True), (8, False), (99, False)])
def test_ecat_of_unknown_orientation_warns_of_its_sides(shared, tmp_path, code, is_known):
    content = bytearray((shared / "data/formats/ecat_tinypet.v").read_bytes())
    content[330:332] = code.to_bytes(2, "big")
    (tmp_path / "pet.v").write_bytes(content)
    with messages.collect() as said:
        load_scan(tmp_path / "pet.v")
    assert any("left and right are unknown" in text for text in said.warnings) != is_known


def test_a_real_mask_with_another_affine(shared):
    pet = shared / "data/pet"
    settings = Settings(mask_img=pet / "fdg_cn_template_mask.nii.gz")
    mask = load_inputs(pet / "fdg_cn_template.nii.gz", settings).mask
    assert np.array_equal(mask, nib.load(pet / "fdg_cn_template_mask_aligned.nii.gz").get_fdata())


@pytest.mark.parametrize(
    ("name", "brain"),
    [
        ("pet/fdg_cn_template", "pet/fdg_cn_template_mask_aligned"),
        ("mri/asl_perfusion_half1", "mri/asl_mask"),
        ("mri/asl_multidelay_4d", "mri/asl_mask"),
    ],
)
def test_the_automatic_mask_holds_a_real_brain(shared, name, brain):
    path = shared / f"data/{name}.nii.gz"
    found = load_inputs(path, Settings()).mask
    known = load_inputs(path, Settings(mask_img=shared / f"data/{brain}.nii.gz")).mask
    assert found[known].mean() > 0.98
    assert found.sum() < 1.6 * known.sum()


@pytest.mark.parametrize("name", ["brainweb06_sim_osem", "brainweb06_t1"])
def test_a_block_cut_from_a_brain_is_all_foreground(shared, name):
    assert load_inputs(shared / f"data/pet/{name}.nii.gz", Settings()).mask.all()


def test_an_mgz_with_freesurfers_intent_is_not_called_damaged(tmp_path):
    content = nib.MGHImage(np.ones((4, 4, 4), np.int32), np.eye(4)).to_bytes()
    (tmp_path / "aseg.mgz").write_bytes(gzip.compress((257).to_bytes(4, "big") + content[4:]))
    with pytest.raises(nt.InputError, match=r"intent.*mri_convert"):
        load_scan(tmp_path / "aseg.mgz")
