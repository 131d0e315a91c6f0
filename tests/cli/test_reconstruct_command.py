from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import neurotpst as nt
from neurotpst.cli.main import main

STORED = Path(__file__).resolve().parents[1] / "spline" / "data" / "version_1.npz"
EXPECTED = {
    "": lambda x, y, z: 1 + x - 2 * y + 3 * z + x * y,
    "--derivative x": lambda x, y, z: 1 + y,
    "--derivative xy": lambda x, y, z: 1 + 0 * x,
    "--derivative magnitude": lambda x, y, z: np.sqrt((1 + y) ** 2 + (x - 2) ** 2 + 9),
}


@pytest.fixture(autouse=True)
def _stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fit.npz").write_bytes(STORED.read_bytes())


def reconstruct(options=""):
    assert main(["reconstruct", "fit.npz", "-o", "out.nii.gz", *options.split()]) == 0
    return nib.load("out.nii.gz")


def world(image):
    indices = np.moveaxis(np.indices(image.shape[:3]), 0, -1)
    return np.moveaxis(nib.affines.apply_affine(image.affine, indices), -1, 0)


def turned(voxel_size):
    rotation = Rotation.from_rotvec([0.2, 0.1, -0.3]).as_matrix()[:, [2, 0, 1]]
    return nib.affines.from_matvec(rotation * voxel_size, [-1, -1, 0])


@pytest.mark.parametrize("derivative", EXPECTED)
@pytest.mark.parametrize("grid", ["", "--voxel-size 0.7", "--like like.nii"])
def test_values_and_derivatives_on_any_grid(grid, derivative):
    nib.save(nib.Nifti1Image(np.zeros((14, 9, 11, 2), "i2"), turned(1)), "like.nii")
    image = reconstruct(f"{grid} {derivative} --outside nan")
    (x, y, z), values = world(image), image.get_fdata()
    among_centres = (x >= 0) & (x <= 6) & (y >= 0) & (y <= 8) & (z >= 2) & (z <= 10)
    assert among_centres.sum() >= 100
    expected = EXPECTED[derivative](x, y, z)
    np.testing.assert_allclose(values[among_centres], expected[among_centres], atol=1e-4)
    assert np.isnan(values[z < 0.99]).all()


def test_finer_voxels_fill_the_same_mask_and_field_of_view():
    coarse, fine = reconstruct().get_fdata(), reconstruct("--voxel-size 1")
    assert fine.header.get_zooms() == (1, 1, 1)
    np.testing.assert_allclose(fine.affine[:3, 3], [6.5, -0.5, -0.5])
    assert (fine.get_fdata() != 0).sum() == pytest.approx(800, abs=5)
    assert fine.get_fdata().sum() == pytest.approx(8 * coarse.sum(), rel=0.01)


def test_a_spline_of_points_needs_a_grid(capsys):
    replace(nt.Spline.from_filename("fit.npz"), support=None).to_filename("fit.npz")
    assert main(["reconstruct", "fit.npz", "-o", "out.nii.gz"]) == 2
    assert "--voxel-size or --like" in capsys.readouterr().err
    image = reconstruct("--voxel-size 1.5 --outside nan")
    inside = np.isfinite(image.get_fdata())
    assert inside.sum() > 100
    expected = EXPECTED[""](*world(image))
    np.testing.assert_allclose(image.get_fdata()[inside], expected[inside], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o out.nii --derivative xxx", "degree 2"),
        ("-o out.nii --voxel-size 0.001", "limit"),
        ("-o out.nii --voxel-size -1", "--voxel-size"),
        ("-o out.nii --like far.nii", "No voxel"),
        ("-o far.nii --like far.nii", "overwrite"),
        ("-o out.png", ".nii"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, capsys, options, message):
    far = nib.affines.from_matvec(np.eye(3), [500, 0, 0])
    nib.save(nib.Nifti1Image(np.zeros((3, 3, 3), "u1"), far), "far.nii")
    assert main(["reconstruct", "fit.npz", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["far.nii", "fit.npz"]


@pytest.mark.parametrize("options", ["--fwhm 5", "--degree 3 --smoothness 0 --n-tetrahedra 60"])
@pytest.mark.parametrize("frames", [(), (3,)])
def test_the_image_and_header_are_those_of_denoise(frames, options):
    data = np.random.default_rng(0).normal(10, 1, (14, 13, 12, *frames))
    mask = np.ones(data.shape[:3], "u1")
    mask[6], data[7:] = 0, data[7:] + 50
    image = nib.Nifti1Image(data, turned([2, -2, 3]))
    image.set_qform(image.affine, "scanner")
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 2500
    nib.save(image, "in.nii")
    nib.save(nib.Nifti1Image(mask, image.affine), "mask.nii")
    command = (
        f"denoise in.nii --mask mask.nii -o fit.nii.gz --save-spline fit.npz --force {options}"
    )
    assert main(command.split()) == 0
    fitted, drawn = nib.load("fit.nii.gz"), reconstruct()
    np.testing.assert_allclose(drawn.get_fdata(), fitted.get_fdata(), rtol=1e-5)
    drawn.header["descrip"] = fitted.header["descrip"]
    assert drawn.header == fitted.header
    finer = reconstruct("--voxel-size 1")
    assert finer.shape == (28, 26, 36, *frames)
    assert np.isfinite(finer.get_fdata()).all()
    for name in ("qform_code", "sform_code", "xyzt_units"):
        assert finer.header[name] == fitted.header[name]
    assert finer.header["pixdim"][4] == 2500


@pytest.mark.shared_data
@pytest.mark.slow
def test_the_fdg_template_as_a_few_thousand_numbers(shared):
    scan, mask = (shared / f"data/pet/fdg_cn_template{end}.nii.gz" for end in ("", "_mask_aligned"))
    options = ["--preset", "paper", "--save-spline", "fit.npz", "-o", "fit.nii.gz", "--force"]
    assert main(["denoise", str(scan), "--mask", str(mask), *options]) == 0
    fitted = nib.load("fit.nii.gz").get_fdata()
    assert 5 * Path("fit.npz").stat().st_size <= 4 * np.count_nonzero(nib.load(mask).dataobj)
    assert np.abs(reconstruct().get_fdata() - fitted).max() <= 1e-4 * fitted.max()
    finer = reconstruct("--voxel-size 1").get_fdata()
    assert finer.sum() == pytest.approx(8 * fitted.sum(), rel=0.03)
