"""Short series, and frames that went wrong."""

import re
import warnings

import nibabel as nib
import numpy as np
import pytest
from dynamics import MASK, fit, noise_of, reconstructed, truth
from reconstructions import head
from scipy.ndimage import binary_erosion, gaussian_filter
from volumes import ball, image, noise, rms, waves

import neurotpst as nt
from phantoms.protocols import PROTOCOLS
from phantoms.protocols import reconstructed as static

ROWS = np.indices(MASK.shape)
FAULTS = {
    "lost slices": lambda frame: frame * np.where(ROWS[2] % 2, 0.1, 1),
    "one lost slice": lambda frame: frame * np.where(ROWS[2] == 9, 0.1, 1),
    "slanted stripes": lambda frame: frame + 0.3 * np.sin(0.7 * ROWS[0] + 1.1 * ROWS[1]),
    "garbage": lambda frame: 2 * noise(frame.shape, 99),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_corrupt_frame_is_named_and_spoils_no_other(fault):
    series, clean = truth() + noise_of(fwhm=0), np.delete(truth(), 7, axis=-1)
    without = fit(np.delete(series, 7, axis=-1)).img.get_fdata()
    series[..., 7] = FAULTS[fault](series[..., 7])
    with pytest.warns(nt.NeurotpstWarning, match=r"found in frame 7 \("):
        others = np.delete(fit(series).img.get_fdata(), 7, axis=-1)
    assert rms((others - clean)[MASK]) < 1.04 * rms((without - clean)[MASK])


@pytest.mark.parametrize(("sd", "kept"), [(0.15, 0.7), (0.4, 0.5)])
@pytest.mark.parametrize("has_replicate", [False, True])
def test_five_components_that_are_alike_are_not_taken_for_noise(sd, kept, has_replicate):
    """As the anisotropy of six diffusion directions is, though it be a small part of each voxel."""
    mask, courses = ball(30), np.linalg.svd(np.ones((1, 6)))[2][1:]
    own = np.stack([noise(mask.shape, 20 + k, fwhm=9) for k in range(5)], axis=-1) @ courses * 0.1
    draws = sd * np.random.default_rng(0).normal(size=(2, *own.shape))
    series, second = map(image, waves(30)[..., None] + own + draws)
    second = second if has_replicate else None
    found = nt.denoise(series, image(mask), series="joint", replicate_img=second).img.get_fdata()
    assert np.sum((found * own)[mask]) / np.sum(own[mask] ** 2) > kept


def test_a_lone_frame_with_a_contrast_of_its_own_is_no_garbage():
    """As the only unweighted frame of diffusion MRI is."""
    series = truth(7)
    series[..., 0] = 3 * noise(MASK.shape, 99, fwhm=8)
    series += noise_of(7, fwhm=0)
    assert not fit(series).warnings


@pytest.mark.parametrize("n_frames", [2, 4])
def test_the_mean_of_a_few_static_frames_is_as_good_as_their_denoised_mean(tmp_path, n_frames):
    protocol = PROTOCOLS["amyloid"]._replace(million_counts=10 / n_frames)
    scans = static(head(), protocol, tuple(range(n_frames)))
    scan, series = scans[0], np.stack([each.noisy for each in scans], axis=-1)
    scan.image(series).to_filename(tmp_path / "pet.nii")
    (tmp_path / "pet.json").write_text('{"FrameDuration": [300]}')
    frames, mean = (
        nt.denoise(source, scan.image(scan.mask)).img.get_fdata()
        for source in (tmp_path / "pet.nii", scan.image(series.mean(axis=-1)))
    )
    assert scan.rmse(frames.mean(axis=-1)) < 1.05 * scan.rmse(mean)


@pytest.mark.parametrize("moved", [[], [11], [9, 10, 11]])
def test_the_automatic_mask_holds_a_head_that_moved(moved):
    scan, room = reconstructed(), [(0, 0), (0, 12), (0, 0)]
    series, brain = np.pad(scan.noisy, [*room, (0, 0)]), np.pad(scan.mask, room)
    series[..., moved] = np.roll(series[..., moved], 12, axis=1)
    with warnings.catch_warnings(action="ignore"):
        result = nt.denoise(scan.image(series), fwhm=0)
    mask = result.mask_img.get_fdata() > 0
    assert mask[brain].mean() > 0.99
    assert (mask[np.roll(brain, 12, axis=1)].mean() > 0.99) == bool(moved)
    named = {0: [], 1: ["frame 11"], 3: ["frames 9 to 11"]}[len(moved)]
    assert re.findall(r"moved in (.*?) \(", " ".join(result.warnings)) == named


@pytest.mark.shared_data
def test_a_noisier_diffusion_scan_keeps_its_unweighted_frame_and_its_contrasts(shared):
    img, mask = (nib.load(shared / f"data/mri/dwi_twice_slab{end}.nii.gz") for end in ("", "_mask"))
    six, inside = np.array([0, 2, 5, 7, 9, 14, 18]), mask.get_fdata() > 0
    first, second = img.get_fdata()[..., six], img.get_fdata()[..., 21 + six]
    sd = np.std((first - second)[inside][:, 1:])
    noisier = first + sd * np.random.default_rng(0).normal(size=first.shape)
    result = nt.denoise(nib.Nifti1Image(noisier, img.affine), mask, series="joint")
    found, first, second = (
        series[inside][:, 1:] - series[inside][:, 1:].mean(axis=1, keepdims=True)
        for series in (result.img.get_fdata(), first, second)
    )
    assert not result.warnings
    assert np.sum(found * second) / np.sum(first * second) > 0.6


@pytest.mark.shared_data
def test_six_real_directions_keep_their_anisotropy(shared):
    img, mask = (nib.load(shared / f"data/mri/dwi_twice_slab{end}.nii.gz") for end in ("", "_mask"))
    data, six = img.get_fdata(), [0, 2, 5, 7, 9, 14, 18]
    x, y, z = np.loadtxt(shared / "data/mri/dwi_twice_slab.bvec")
    design = np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z, np.ones(42)])

    def tensors(series, frames):
        logs = np.log(np.maximum(series[mask.get_fdata() > 0], 1))
        return (logs @ np.linalg.pinv(design[frames]).T)[:, [0, 3, 4, 3, 1, 5, 4, 5, 2]]

    def anisotropy(one, other):
        traces = one[:, ::4].sum(axis=1) * other[:, ::4].sum(axis=1)
        return np.sqrt(np.clip(1.5 - traces / 2 / np.sum(one * other, axis=1), 0, 1))

    # Noise inflates a tensor's own square, but not its product with a second measurement.
    true = anisotropy(*(tensors(data[..., half], half) for half in np.split(np.arange(42), 2)))
    calm = tensors(gaussian_filter(data, (0.7, 0.7, 0.7, 0)), np.arange(42))
    white = anisotropy(calm, calm) > 0.3
    denoised = nt.denoise(nib.Nifti1Image(data[..., six], img.affine), mask, series="joint").img
    found = anisotropy(*[tensors(denoised.get_fdata(), six)] * 2)
    assert found[white].mean() == pytest.approx(true[white].mean(), rel=0.1)


@pytest.mark.shared_data
@pytest.mark.parametrize(("slices", "n_frames"), [(slice(7, 13), 7), (slice(11, 16), 21)])
def test_the_unweighted_frame_of_a_thin_slab_is_not_named(shared, slices, n_frames):
    img, mask = (nib.load(shared / f"data/mri/dwi_twice_slab{end}.nii.gz") for end in ("", "_mask"))
    inner = binary_erosion(mask.get_fdata(), np.ones((3, 3, 1)), 4)[:, :, slices]
    result = nt.denoise(
        image(img.get_fdata()[:, :, slices, :n_frames]), image(inner), series="joint"
    )
    assert "garbage" not in " ".join(result.warnings)
