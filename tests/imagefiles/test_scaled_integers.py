"""What nibabel writes as integers gives what floats give."""

import nibabel as nib
import numpy as np
import pytest
from scans import AFFINE, MASK, SHAPE, image, noisy, saved

import neurotpst as nt
from neurotpst.imagefiles.scan import load_scan


def as_integers(data, dtype, path):
    img = nib.Nifti1Image(np.asarray(data, np.float32), AFFINE)
    img.set_data_dtype(dtype)
    return saved(img, path)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.int16, np.uint16, np.int32])
@pytest.mark.parametrize("lowest", [0, -77.7])
@pytest.mark.parametrize("n_frames", [1, 2])
def test_zeros_come_back_as_zeros(tmp_path, dtype, lowest, n_frames):
    data = np.stack([MASK * noisy() * 51.37] * n_frames, axis=-1)
    data[0, 0, 0] = lowest
    path = as_integers(data, dtype, tmp_path / "a.nii")
    step = np.ptp(data) / min(np.iinfo(dtype).max, 2**20)
    for source in (path, nib.Nifti1Image.from_bytes(path.read_bytes())):
        for volume in load_scan(source).frames():
            np.testing.assert_array_equal(volume == 0, data[..., 0] == 0)
            np.testing.assert_allclose(volume, data[..., 0], atol=step)


@pytest.mark.parametrize(
    ("dtype", "labels"), [(np.int16, [2, 1035, 14175]), (np.uint8, [1, 47, 201])]
)
def test_the_table_is_that_of_floats(tmp_path, dtype, labels):
    data, atlas = 50.3 * noisy(), MASK * np.take(labels, np.indices(SHAPE)[0] // 5)
    data[..., :4], data[7, 7, 7] = 0, -500
    expected = nt.denoise(image(data), image(MASK), fwhm=0, atlas_img=image(atlas)).regions
    scan = as_integers(data, np.int16, tmp_path / "a.nii")
    stored = as_integers(atlas, dtype, tmp_path / "atlas.nii")
    found = nt.denoise(scan, image(MASK), fwhm=0, atlas_img=stored).regions
    assert (found["label"], found["n_voxels"]) == (labels, expected["n_voxels"])
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.2)
