from contextlib import nullcontext

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import neurotpst as nt

pytestmark = [
    pytest.mark.shared_data,
    pytest.mark.filterwarnings("error::neurotpst.NeurotpstWarning"),
]


def error_over_the_inputs(img, repeat, mask):
    """A second measurement stands in for the truth, less its own noise."""
    inside = mask.get_fdata() > 0
    after, before = (
        np.mean((each.get_fdata() - repeat.get_fdata())[inside] ** 2)
        for each in (nt.denoise(img, mask).img, img)
    )
    return np.sqrt(2 * after / before - 1)


def test_the_detail_of_an_asl_image_is_not_taken_for_noise(shared):
    names = "perfusion_half1", "perfusion_half2", "mask"
    one, other, mask = (nib.load(shared / f"data/mri/asl_{name}.nii.gz") for name in names)
    assert error_over_the_inputs(one, other, mask) < 1.01
    assert error_over_the_inputs(other, one, mask) < 1.01


def test_a_diffusion_frame_loses_a_quarter_of_its_error(shared):
    series, mask = (nib.load(shared / f"data/mri/dwi_twice_slab{n}.nii.gz") for n in ("", "_mask"))
    assert error_over_the_inputs(series.slicer[..., 5], series.slicer[..., 26], mask) < 0.75


@pytest.mark.parametrize("name", ["fdg_cn_template", "florbetapir_miba_template"])
def test_a_noise_free_template_comes_to_no_harm(shared, name):
    img = nib.load(shared / f"data/pet/{name}.nii.gz").slicer[20:60, 25:65, 30:70]
    result = nt.denoise(img, nib.Nifti1Image(np.ones(img.shape), img.affine))
    assert result.metrics["rmse"] < 0.005 * img.get_fdata().mean()


@pytest.mark.parametrize("stated", [None, pytest.param(6.5, marks=pytest.mark.slow)])
def test_the_phantoms_smallest_spheres_survive(shared, stated):
    img = nib.load(shared / "data/pet/nema_iq_filtered.nii.gz").slicer[52:104, 78:104, 30:89]
    places, sizes = np.moveaxis(np.indices(img.shape), 0, -1), img.header.get_zooms()
    away = {
        diameter: np.linalg.norm((places - centre) * sizes, axis=-1)
        for diameter, centre in {13: (11.6, 9, 12.5), 10: (39.4, 8.1, 12.2)}.items()
    }
    water = (np.minimum(*away.values()) > 18) & (places[..., 2] > 18) & (places[..., 2] < 36)
    water &= ndimage.gaussian_filter(img.get_fdata(), 2) > 1300
    mask = nib.Nifti1Image(np.ones(img.shape), img.affine)
    with pytest.warns(match="not the width given") if stated else nullcontext():
        before, after = img.get_fdata(), nt.denoise(img, mask, noise_fwhm=stated).img.get_fdata()
    assert after[water].std() < 0.4 * before[water].std()
    for diameter, distances in away.items():
        kept, whole = (
            v[distances < diameter / 2].mean() - v[water].mean() for v in (after, before)
        )
        assert kept > 0.9 * whole
