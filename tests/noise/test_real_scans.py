import warnings
from contextlib import nullcontext
from warnings import catch_warnings

import nibabel as nib
import numpy as np
import pytest
from bounds import missed
from scipy import ndimage

import neurotpst as nt
from neurotpst.simulate.phantom import Phantom, gaussian
from phantoms.delivery import rounded, zero_filled

pytestmark = [
    pytest.mark.shared_data,
    pytest.mark.filterwarnings("error::neurotpst.NeurotpstWarning"),
]
# Where detail outweighs the noise at every frequency, its level is uncertain, and that is said.
CANNOT_TELL = "The image does not show its noise"


def error_over_the_inputs(img, repeat, mask):
    """A second measurement stands in for the truth, less its own noise."""
    inside = mask.get_fdata() > 0
    after, before = (
        np.mean((each.get_fdata() - repeat.get_fdata())[inside] ** 2)
        for each in (nt.denoise(img, mask).img, img)
    )
    return np.sqrt(2 * after / before - 1)


def test_the_detail_of_an_asl_image_is_not_taken_for_noise(shared):
    warnings.filterwarnings("ignore", CANNOT_TELL)
    names = "perfusion_half1", "perfusion_half2", "mask"
    one, other, mask = (nib.load(shared / f"data/mri/asl_{name}.nii.gz") for name in names)
    assert error_over_the_inputs(one, other, mask) < 1.01
    assert error_over_the_inputs(other, one, mask) < 1.01


def test_a_diffusion_frame_loses_a_quarter_of_its_error(shared):
    series, mask = (nib.load(shared / f"data/mri/dwi_twice_slab{n}.nii.gz") for n in ("", "_mask"))
    assert error_over_the_inputs(series.slicer[..., 5], series.slicer[..., 26], mask) < 0.75


@pytest.mark.parametrize("name", ["fdg_cn_template", "florbetapir_miba_template"])
def test_a_noise_free_template_comes_to_no_harm(shared, name):
    warnings.filterwarnings("ignore", CANNOT_TELL)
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


def test_a_widely_filtered_and_coarsely_rounded_phantom_shows_its_noise(shared):
    img = nib.load(shared / "data/pet/nema_iq_filtered.nii.gz")
    values = 40 * np.rint(gaussian(img.get_fdata(), img.affine, 7) / 40)
    water = ndimage.binary_erosion(abs(ndimage.gaussian_filter(values, 2) - 1600) < 200, None, 4)
    water[..., :24] = water[..., 66:] = False
    result = nt.denoise(nib.Nifti1Image(values, img.affine))
    assert result.noise_img.get_fdata()[water].mean() == pytest.approx(values[water].std(), rel=0.2)


@pytest.mark.parametrize(
    "warnings", ["ignore", missed("error", reason="On every second voxel its level is in doubt.")]
)
def test_an_interpolated_t1_is_denoised_as_at_its_acquired_resolution(shared, warnings):
    img = nib.load(shared / "data/mri/t1_interpolated_block.nii.gz").slicer[20:60, 40:160]
    with catch_warnings(action=warnings, category=nt.NeurotpstWarning):
        fine, coarse = (
            nt.denoise(each, nib.Nifti1Image(np.ones(each.shape), each.affine)).img.get_fdata()
            for each in (img, img.slicer[:, ::2, ::2])
        )
    values, fine = img.get_fdata()[:, ::2, ::2], fine[:, ::2, ::2]
    assert 0.85 < (values - fine).std() / (values - coarse).std() < 1.1
    assert (fine - coarse).std() < 0.4 * (values - coarse).std()


def test_a_zero_filled_and_rounded_t2_is_denoised_as_well_as_with_a_replicate(shared):
    img, mask = (nib.load(shared / f"data/mri/lowfield_t2_{n}.nii.gz") for n in ("thrice", "mask"))
    thrice, inside = img.get_fdata()[64:192, 64:192], mask.get_fdata()[64:192, 64:192] > 0
    scan, other = (
        rounded(zero_filled(Phantom(thrice[..., 2], thrice[..., n], inside, img.affine)), 250)
        for n in (0, 1)
    )
    given, floor = (scan.image(scan.noisy), scan.image(scan.mask)), scan.rmse(scan.noisy) ** 2 / 2
    blind, told = (
        scan.rmse(nt.denoise(*given, replicate_img=each).img.get_fdata()) ** 2 - floor
        for each in (None, other.image(other.noisy))
    )
    assert np.sqrt(blind / told) < 1.04


@pytest.mark.slow
def test_the_lesions_of_a_flair_do_not_show_in_what_is_removed(shared):
    img = nib.load(shared / "data/mri/ms_flair_raw.nii.gz").slicer[70:236, 80:300, :12]
    values, result = (
        img.get_fdata(),
        nt.denoise(img, nib.Nifti1Image(np.ones(img.shape), img.affine)),
    )
    removed, broad = values - result.img.get_fdata(), ndimage.gaussian_filter(values, (2, 2, 0))
    contrast = (
        broad
        - ndimage.median_filter(values[::3, ::3], (9, 9, 1)).repeat(3, 0).repeat(3, 1)[:166, :220]
    )
    bright = (contrast > np.quantile(contrast, 0.99)) & (broad > np.quantile(broad, 0.95))
    assert removed.std() > 0.6 * result.sidecar["noise_model"]["sd"]
    assert abs(removed[bright].mean()) < 0.03 * contrast[bright].mean()


@pytest.mark.parametrize(
    "warnings", ["ignore", missed("error", reason="The level's uncertainty is 0.25, so it warns.")]
)
def test_a_reconstruction_on_voxels_finer_than_its_detector_is_denoised(shared, warnings):
    img = nib.load(shared / "data/pet/brainweb06_sim_osem.nii.gz")
    values = img.get_fdata()
    with catch_warnings(action=warnings, category=nt.NeurotpstWarning):
        assert (values - nt.denoise(img).img.get_fdata()).std() > 0.05 * values.mean()
