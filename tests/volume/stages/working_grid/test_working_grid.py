"""A scan that was resliced to finer voxels is fitted on the grid that it needs, with any option."""

from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from bounds import missed
from reconstructions import head, run, scans
from scipy import ndimage, signal
from volumes import ball, image, noise, rms, shells

import neurotpst as nt
from neurotpst.simulate.phantom import Phantom
from neurotpst.volume.stages.working_grid import stage
from phantoms.delivery import on_fine_voxels, rounded


@cache
def fine(seed=0):
    return on_fine_voxels(rounded(scans("osem")[seed], 70))


def resliced(volume):
    """Another volume of the native scan's grid, on the fine one."""
    return on_fine_voxels(replace(scans("osem")[0], truth=volume)).truth


@cache
def plain():
    halves = fine().image(fine().mask * (1 + (np.indices(fine().mask.shape)[1] > 55)))
    return run(fine(), n_bootstrap=16, confidence=0.95, atlas_img=halves)


def fitted(volume=None, **settings):
    result = run(fine(), volume, **settings)
    assert min(result.sidecar["fitted_voxel_size_mm"]) > 1.8
    return result.img.get_fdata()


def error(volume, where=None):
    return rms((volume - fine().truth)[fine().mask if where is None else where & fine().mask])


@pytest.mark.parametrize("most", [1.03, missed(1.02, reason="It has 2.2% more error.")])
def test_it_is_as_accurate_as_a_fit_to_every_voxel_up_to_the_masks_edge(monkeypatch, most):
    told = {"replicate_img": fine().image(fine(1).noisy)}
    coarse, inner = fitted(**told), ndimage.binary_erosion(fine().mask)
    monkeypatch.setattr(stage, "working_grid", lambda *_: None)
    whole = run(fine(), **told).img.get_fdata()
    assert error(coarse, inner) < most * error(whole, inner)
    assert error(coarse, ~inner) < 1.05 * error(whole, ~inner)


def test_the_outputs_are_on_the_stored_voxels_and_agree_with_each_other():
    scan, result = fine(), plain()
    values, mask = result.img.get_fdata(), scan.mask
    holds = (result.lower_img.get_fdata() < scan.truth) & (
        scan.truth < result.upper_img.get_fdata()
    )
    assert holds[mask].mean() > 0.9
    assert not result.warnings
    assert values[mask].mean() == pytest.approx(scan.noisy[mask].mean(), rel=1e-5)
    # The two halves of the atlas meet there. It is an exact count, and no bound.
    assert result.regions["n_voxels"] == [mask[:, :56].sum(), mask[:, 56:].sum()]
    assert result.sidecar["noise_model"]["sd"] == pytest.approx(error(scan.noisy), rel=0.15)
    points = nib.affines.apply_affine(scan.affine, np.argwhere(mask)[::97])
    assert result.spline(points) == pytest.approx(values[mask][::97], abs=1e-4)
    assert "finer than its detail" in str(result.generate_report())


def test_neither_what_lies_outside_the_mask_nor_the_units_matter():
    scan = fine()
    other = (fitted(np.where(scan.mask, 1e4 * scan.noisy + 5e4, -7e6)) - 5e4) / 1e4
    np.testing.assert_allclose(other[scan.mask], plain().img.get_fdata()[scan.mask], atol=5e-3)


@pytest.mark.parametrize("height", [0.8, 1e9], ids=["five SDs", "wild"])
@pytest.mark.filterwarnings("ignore:Some single voxels are wild")
def test_a_spot_that_is_smaller_than_a_working_voxel_is_kept(height):
    spot = np.zeros(fine().mask.shape, bool)
    spot[55, 56, 48] = True
    change = fitted(fine().noisy + height * spot) - plain().img.get_fdata()
    assert change[spot] == pytest.approx(height, rel=0.25)
    assert rms(change[fine().mask & ~spot]) < 0.005


def test_a_lesion_keeps_as_much_contrast_as_in_the_native_scan():
    native, centres = scans("osem")[0], np.zeros(head().mask.shape, bool)
    centres[20:37:8, 18:39:10, 24] = True
    lesions = ndimage.gaussian_filter(1.0 * (ndimage.distance_transform_edt(~centres) <= 2), 1.28)
    ill, healthy = (run(native, native.noisy + k * lesions).img.get_fdata() for k in (1, 0))
    before = resliced(ill - healthy)
    lesions = resliced(lesions)
    after = fitted(fine().noisy + lesions) - plain().img.get_fdata()
    assert after[lesions > 0.4].mean() > 0.96 * before[lesions > 0.4].mean()


def test_labels_keep_their_means_and_one_too_small_for_the_grid_keeps_its_values(monkeypatch):
    scan = fine()
    labels = 1 + (scan.truth > 1)
    labels[55, 56, 48] = 3
    values = fitted(labels_img=scan.image(labels))
    for label in (1, 2, 3):
        own = scan.mask & (labels == label)
        assert values[own].mean() == pytest.approx(scan.noisy[own].mean(), rel=1e-4)
    monkeypatch.setattr(stage, "working_grid", lambda *_: None)
    assert error(values) < 1.03 * error(run(scan, labels_img=scan.image(labels)).img.get_fdata())


def test_missing_voxels_are_filled():
    scan = fine()
    is_missing = np.random.default_rng(0).random(scan.mask.shape) < 0.05
    is_missing[50:57, 50:57, 45:52] = True
    result = run(scan, np.where(is_missing, np.nan, scan.noisy))
    assert "fitted_voxel_size_mm" in result.sidecar
    assert result.sidecar["missing_voxels"] == np.count_nonzero(is_missing & scan.mask)
    assert error(result.img.get_fdata(), is_missing) < 1.1 * error(plain().img.get_fdata())


def test_a_guide_lowers_the_error_and_is_stored_as_a_term():
    guide = nib.Nifti1Image(resliced(head().uptake((0.7, 1.0, 0.25))), fine().affine)
    result = run(fine(), guide_img=guide)
    values = result.img.get_fdata()
    assert error(values) < 0.92 * error(plain().img.get_fdata())
    points = nib.affines.apply_affine(fine().affine, np.argwhere(fine().mask)[::97])
    assert result.spline(points) == pytest.approx(values[fine().mask][::97], abs=1e-4)


def test_a_stated_level_is_used():
    level = error(fine().noisy)
    result = run(fine(), noise_sd=level)
    assert result.sidecar["noise_model"]["sd"] == pytest.approx(level, rel=0.02)
    assert error(result.img.get_fdata()) < 1.06 * error(plain().img.get_fdata())


def test_a_non_negative_fit_is_so_on_the_stored_voxels():
    shifted = fine().noisy - np.quantile(fine().truth[fine().mask], 0.02)
    assert fitted(shifted).min() < 0 <= fitted(shifted, non_negative=True).min()


@pytest.mark.parametrize("series", ["joint", "separate"])
def test_the_frames_of_a_series_share_one_grid(series):
    gains = np.array([1.0, 2.0])
    frames = np.stack([fine(0).noisy, fine(1).noisy], axis=-1) * gains
    result = run(fine(), frames, series=series)
    assert "fitted_voxel_size_mm" in result.sidecar
    for frame in np.moveaxis(result.img.get_fdata() / gains, -1, 0):
        assert error(frame) < 1.05 * error(plain().img.get_fdata())
    assert "<html" in str(result.generate_report())


def test_partial_volume_is_corrected_with_the_errors_of_the_native_scan():
    native, uptake = scans("osem")[0], head().uptake((4, 1, 0.3))
    tables = []
    for scan, volume in ((native, uptake), (fine(), resliced(uptake))):
        labels = scan.image(np.digitize(volume, [0.7, 2.5]) * scan.mask)
        result = run(scan, labels_img=labels, atlas_img=labels, psf=7, n_bootstrap=100)
        tables.append(result.regions)
    assert "fitted_voxel_size_mm" in result.sidecar
    np.testing.assert_allclose(tables[1]["mean"][1], tables[0]["mean"][1], rtol=0.05)
    np.testing.assert_allclose(tables[1]["se"], tables[0]["se"], rtol=0.3)


class TestZeroFilled:
    @staticmethod
    def doubled(volume):
        return signal.resample(signal.resample(volume, 80, axis=1), 80, axis=2)

    @pytest.fixture
    def scan(self):
        truth, mask = self.doubled(shells(40)), ball(40).repeat(2, axis=1).repeat(2, axis=2)
        noisy = truth + 0.1 * self.doubled(noise((40,) * 3))
        return Phantom(truth, noisy, mask, np.diag([1, 0.5, 0.5, 1]))

    def test_only_the_interpolated_axes_are_coarsened(self, scan):
        x, y, z = run(scan).sidecar["fitted_voxel_size_mm"]
        assert x == 1
        assert 0.75 <= min(y, z) <= max(y, z) <= 1

    def test_with_noise_or_detail_at_its_own_matrix_it_is_fitted_whole(self, scan):
        stripes = 0.05 * (-1.0) ** np.indices(scan.mask.shape)[1:].sum(axis=0)
        for volume in (scan.truth + 0.1 * noise(scan.mask.shape), scan.noisy + stripes):
            result = nt.denoise(image(volume, scan.affine), image(scan.mask, scan.affine))
            assert "fitted_voxel_size_mm" not in result.sidecar
