"""One pass through each use of a dependency. CI also runs it on their lowest allowed versions."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from volumes import ball, image, noise, rms, shells

import neurotpst as nt

pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
MASK = ball(32)


def test_a_default_run_with_its_files(tmp_path):
    truth, names = (3 + shells(32)) * MASK, tmp_path / "names.csv"
    noisy = truth + 0.2 * noise(MASK.shape)
    names.write_text("index;name\n1;Région\n", "utf-16")
    result = nt.denoise(image(noisy), atlas_img=image(MASK), atlas_names=names, n_bootstrap=2)
    files = result.save(tmp_path / "out.nii.gz", report=True)
    assert rms((nib.load(files["image"]).get_fdata() - truth)[MASK]) < 0.12
    assert "Région" in files["report"].read_text("utf-8")


def test_partial_volume():
    labels = image(MASK * 1.0 + np.pad(ball(16), 8))
    blurred = ndimage.gaussian_filter(labels.get_fdata() ** 2, 6 / 2.355 / 2)
    scan = image(blurred + 0.05 * noise(MASK.shape))
    result = nt.denoise(scan, image(MASK), labels_img=labels, atlas_img=labels, psf=6)
    assert result.regions["mean"] == pytest.approx([1, 4], rel=0.03)
