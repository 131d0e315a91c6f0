"""What people measure from a joint fit: labels' means, a vessel's curve, and the anisotropy."""

import nibabel as nib
import numpy as np
import pytest
from dynamics import MASK, fit, noise_of, reconstructed, spot, truth
from scipy import ndimage
from volumes import image, noise, rms, waves

import neurotpst as nt
from phantoms.dynamic import dynamic_scans
from phantoms.folded import folded_head


def joint(scan, series):
    return nt.denoise(scan.image(series), scan.image(scan.mask), series="joint")


def errors_by_frame(scan, result):
    return np.sqrt(np.mean((result.img.get_fdata() - scan.truth)[scan.mask] ** 2, axis=0))


@pytest.mark.parametrize("settings", [{}, {"adaptive": False}], ids=str)
def test_each_label_keeps_its_mean_in_each_frame(settings):
    labels = MASK * (1 + spot(2.1) + 2 * spot(4, (-4, 3, 0)))
    series = truth() + noise_of()
    series[labels == 2, 6] += 0.15
    both = {"labels_img": image(labels), "atlas_img": image(labels), "n_bootstrap": 30}
    table = fit(series, **both, **settings).regions
    assert table["mean"] == pytest.approx(table["input_mean"], abs=1e-4)
    assert np.median(np.divide(table["se"], table["input_se"])) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("length", [16, 40])
def test_a_vessel_keeps_its_curve(length):
    (scan,) = dynamic_scans(folded_head((112, 112, 80), seed=7), vessel_length=length)
    vessel = scan.regions["vessel"]
    found = joint(scan, scan.noisy).img.get_fdata()[vessel]
    for frames in (slice(2), slice(-6, None)):
        assert found[:, frames].mean() == pytest.approx(
            scan.truth[vessel][:, frames].mean(), rel=0.1
        )


def test_a_vessel_with_a_low_tail_is_not_filled_in_by_its_surroundings():
    scan = reconstructed()
    tube = np.zeros(scan.mask.shape, bool)
    tube[22:24, 19:22, 9:23] = True
    share, minutes = ndimage.gaussian_filter(1.0 * tube, 0.85)[..., None], np.cumsum(scan.minutes)
    given = scan.noisy + share * (10 * np.exp(-minutes) + 0.15 - scan.truth)
    found = joint(scan, given).img.get_fdata()[tube]
    for frames in (slice(1), slice(-4, None)):
        assert found[:, frames].mean() == pytest.approx(given[tube][:, frames].mean(), rel=0.1)


def test_the_order_of_the_frames_makes_no_difference():
    scan, as_text = reconstructed(), sorted(range(12), key=lambda number: str(number + 1))
    given = scan.noisy.copy()
    # A first frame that is loud, and all noise, once passed for garbage among late ones.
    given[..., :3] += 0.5 * np.random.default_rng(0).normal(size=given[..., :3].shape)
    in_time, shuffled = joint(scan, given), joint(scan, given[..., as_text])
    assert shuffled.warnings == in_time.warnings
    difference = shuffled.img.get_fdata() - in_time.img.get_fdata()[..., as_text]
    assert rms(difference[scan.mask]) < 0.02 * scan.rmse(in_time.img.get_fdata())


@pytest.mark.parametrize("step", [1e-9, 2e-3], ids=["exact", "rounded"])
def test_a_frame_that_is_the_mean_of_its_neighbours_spoils_neither(step):
    scan = reconstructed()
    given = scan.noisy.copy()
    given[..., 7] = np.rint((given[..., 6] + given[..., 8]) / 2 / step) * step
    result = joint(scan, given)
    assert result.sidecar["series"]["derived_frames"] == [7]
    ratios = errors_by_frame(scan, result) / errors_by_frame(scan, joint(scan, scan.noisy))
    assert np.delete(ratios, 7).max() < 1.2
    found = result.img.get_fdata()[scan.mask]
    assert found[:, 7] == pytest.approx(found[:, [6, 8]].mean(axis=1), abs=2 * step + 1e-4)


@pytest.mark.shared_data
def test_a_trace_image_is_found_and_two_unweighted_frames_are_not(shared):
    img, mask = (nib.load(shared / f"data/mri/dwi_twice_slab{end}.nii.gz") for end in ("", "_mask"))
    data = img.get_fdata()[..., :22]
    trace = np.rint(np.exp(np.log(np.maximum(data[..., 1:21], 1)).mean(axis=-1, keepdims=True)))
    given = nib.Nifti1Image(np.concatenate([data, trace], axis=-1), img.affine)
    result = nt.denoise(given, mask, series="joint")
    assert result.sidecar["series"]["derived_frames"] == [22]
    assert result.warnings == []
    assert "hardly changed" not in " ".join(result.sidecar["notes"])


def test_weak_contrasts_between_frames_keep_their_size():
    courses = np.linalg.svd(np.random.default_rng(0).normal([9, 0, 0, 0], size=(20, 4)))[0][:, 1:4]
    courses -= courses.mean(axis=0)
    own = 0.25 * np.stack([noise(MASK.shape, 20 + k, fwhm=6) for k in range(3)], -1) @ courses.T
    draws = 0.3 * np.random.default_rng(1).normal(size=own.shape)
    found = fit(3 * waves(len(MASK))[..., None] + own + draws).img.get_fdata()[MASK]
    assert rms(found - found.mean(axis=1, keepdims=True)) == pytest.approx(rms(own[MASK]), rel=0.06)
