"""The joint fit, through `denoise`: its error, what is rare, odd frames, and the options."""

import nibabel as nib
import numpy as np
import pytest
from distributed import Client
from dynamics import MASK, fit, noise_of, noise_sds, reconstructed, spot, truth
from scipy import ndimage
from volumes import image, noise, rms, shells, waves

import neurotpst as nt
from neurotpst.cli.main import main

NOISY = truth() + noise_of()


def values(result):
    return result.img.get_fdata()


def error(result, clean, where=MASK):
    return rms((values(result) - clean)[where])


@pytest.fixture(scope="module")
def plain():
    return fit(NOISY)


def test_a_reconstructed_scan_loses_its_noise_and_keeps_its_focus():
    scan = reconstructed()
    result = nt.denoise(scan.image(scan.noisy), scan.image(scan.mask), series="joint")
    assert result.warnings == []
    blurred = (ndimage.gaussian_filter(scan.noisy, sd, axes=(0, 1, 2)) for sd in (0.8, 1.1, 1.5))
    assert scan.rmse(values(result)) < 0.65 * min(map(scan.rmse, blurred))
    for region in ("focus", "drop"):
        assert scan.rmse(values(result), region) < 0.72 * scan.rmse(scan.noisy, region)
    grey, true = scan.regions["grey"], scan.binding(scan.truth)
    misses = [rms((scan.binding(series) - true)[grey]) for series in (values(result), scan.noisy)]
    assert misses[0] < 0.75 * misses[1]


@pytest.mark.slow
@pytest.mark.shared_data
def test_real_diffusion_against_its_second_measurement(shared):
    img = nib.load(shared / "data/mri/dwi_twice_slab.nii.gz")
    mask = nib.load(shared / "data/mri/dwi_twice_slab_mask.nii.gz")
    result = nt.denoise(img.slicer[..., :21], mask, series="joint")
    inside = mask.get_fdata() > 0
    first, second = img.get_fdata()[inside][:, 1:21], img.get_fdata()[inside][:, 22:]
    squared = np.mean((values(result)[inside][:, 1:] - second) ** 2 - (first - second) ** 2 / 2)
    # MP-PCA's error is 13.1.
    assert np.sqrt(squared) < 0.87 * 13.1


def test_noise_alone_leaves_nothing_local(plain):
    series = plain.sidecar["series"]
    assert (series["n_components"], series["n_local_components"]) == (2, 0)
    assert error(plain, truth()) < 0.35 * rms(noise_of()[MASK])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 9))
def test_no_draw_of_noise_makes_up_a_focus_or_a_movement(seed):
    clean = waves(len(MASK))[..., None] * np.linspace(2, 1, 12) + truth()
    series = fit(clean + noise_of(seed=seed)).sidecar["series"]
    assert (series["n_local_components"], series["n_displaced_frames"]) == (0, 0)


@pytest.mark.parametrize(
    ("course", "radius", "fwhm"),
    [
        pytest.param(0.4 * np.sin(np.arange(12) * 2.1), 2.2, 4, id="own kinetics"),
        pytest.param(0.25 * (abs(np.arange(12) - 5) < 2), 3.5, 4, id="a change partway"),
        pytest.param(1.3 * (np.arange(12) == 6), 2.2, 4, id="one frame"),
        pytest.param(0.8 * (-1) ** np.arange(12), 0.9, 0, id="two voxels across"),
    ],
)
def test_what_is_rare_survives(course, radius, fwhm):
    change = spot(radius)[..., None] * course
    change = ndimage.gaussian_filter(change, fwhm / 4, axes=(0, 1, 2))
    background = truth() + noise_of(fwhm=fwhm)
    kept = values(fit(background + change)) - truth()
    # The least-squares multiple of the change that the result holds.
    assert np.sum(kept[MASK] * change[MASK]) / np.sum(change[MASK] ** 2) > 0.7


def test_a_local_component_is_listed_where_it_is():
    change = spot(1.2)[..., None] * 0.5 * (-1) ** np.arange(12)
    series = fit(truth() + noise_of(fwhm=0) + change).sidecar["series"]
    assert series["local_centres_mm"][0] == pytest.approx([25, 15, 21], abs=3)


def test_a_frame_in_which_the_head_moved_stays_moved():
    scan = reconstructed()
    clean, noise = scan.truth.copy(), scan.noisy - scan.truth
    clean[..., 7] = np.roll(clean[..., 7], 2, axis=1)
    result = nt.denoise(scan.image(clean + noise), scan.image(scan.mask), series="joint")
    moved, misses = (clean - scan.truth)[scan.mask][:, 7], (values(result) - clean)[scan.mask]
    assert abs(misses[:, 7] @ moved) < 0.3 * moved @ moved
    assert rms(misses[:, 7]) < 0.75 * rms(noise[scan.mask][:, 7])
    assert rms(np.delete(misses, 7, axis=1)) < 0.4 * rms(noise[scan.mask])


@pytest.mark.filterwarnings("ignore:A frame holds no finite value")
def test_empty_and_constant_frames_leave_the_others_alone(plain):
    odd = np.insert(NOISY, [0, 3, 12], [0, np.nan, 7], axis=-1)
    result = fit(odd)
    out = values(result)[MASK]
    assert out[:, [0, 4, 14]] == pytest.approx(np.broadcast_to([0, 0, 7], (len(out), 3)), abs=1e-5)
    assert np.delete(out, [0, 4, 14], axis=1) == pytest.approx(values(plain)[MASK], abs=1e-4)
    assert len(result.sidecar["series"]["components"][0]["time_course"]) == 15


def test_one_frame_that_varies_is_fitted_alone():
    result = fit(np.stack([NOISY[..., 0], np.zeros(MASK.shape)], axis=-1))
    assert result.sidecar["series"] == {"fit": "separate"}


def test_missing_voxels_are_filled(plain):
    holes = np.random.default_rng(0).random(NOISY.shape) < 0.1
    holes[:, :, :8, 3] = holes[spot(1.5)] = True
    result = fit(np.where(holes, np.nan, NOISY))
    assert result.sidecar["missing_voxels"] == holes[MASK].sum(axis=0).tolist()
    assert error(result, truth()) < 1.3 * error(plain, truth())
    assert error(result, truth(), holes & MASK[..., None]) < 1.4 * error(plain, truth())


def test_a_frame_that_lacks_most_of_its_voxels_is_filled_too():
    series, gap = NOISY.copy(), MASK & (np.indices(MASK.shape)[2] < 16)
    series[gap, 3] = np.nan
    assert rms((values(fit(series)) - truth())[gap, 3]) < 0.7 * noise_sds()[3]


@pytest.mark.parametrize(("n_frames", "share"), [(2, 0.6), (3, 0.55), (300, 0.1)])
def test_any_number_of_frames(n_frames, share):
    noise = noise_of(n_frames, fwhm=0)
    assert error(fit(truth(n_frames) + noise), truth(n_frames)) < share * rms(noise[MASK])


def test_frames_that_share_nothing_are_not_taken_for_noise():
    clean = np.stack([noise(MASK.shape, 50 + frame, fwhm=14) for frame in range(8)], axis=-1)
    white = noise_of(8, fwhm=0)
    assert error(fit(clean + white), clean) < 0.7 * rms(white[MASK])


def test_a_replicate_shows_many_alike_components_to_be_signal_beside_a_strong_one():
    own = 0.3 * np.stack([noise(MASK.shape, 50 + frame, fwhm=6) for frame in range(16)], axis=-1)
    first, second = (truth(16) + own + 0.3 * noise_of(16, seed, fwhm=0) for seed in (0, 1))
    found = fit(first, replicate_img=image(second)).img.get_fdata() - truth(16)
    assert np.sum((found * own)[MASK]) / np.sum(own[MASK] ** 2) > 0.9


def test_noise_under_a_wide_filter_is_still_noise():
    wide = noise_of(24, fwhm=8)
    result = fit(truth(24) + wide)
    assert result.sidecar["series"]["n_components"] < 12
    assert error(result, truth(24)) < 0.5 * rms(wide[MASK])


@pytest.mark.slow
def test_a_series_without_noise_comes_back():
    with np.errstate(all="raise", under="ignore"):
        assert error(fit(truth()), truth()) < 0.01


def test_a_repeated_frame_does_no_harm(plain):
    order = [0, 1, 2, 2, *range(3, 12)]
    misses = (values(fit(NOISY[..., order])) - truth()[..., order])[MASK]
    assert rms(misses[:, 2]) < 1.05 * noise_sds()[2]
    assert rms(misses[:, 4:]) < 1.4 * rms((values(plain) - truth())[MASK][:, 3:])


def test_each_frames_scale_and_offset_make_no_difference(plain):
    scales, offsets = np.geomspace(1e-4, 1e4, 12), np.geomspace(1e-3, 1e5, 12)
    back = (values(fit(NOISY * scales + offsets)) - offsets) / scales
    assert rms((back - values(plain))[MASK]) < 2e-3


def test_the_saved_spline_gives_the_series_back(tmp_path):
    change = spot(1.2)[..., None] * 0.5 * (-1) ** np.arange(12)
    result = fit(truth() + noise_of(fwhm=0) + change, guide_img=image(shells(len(MASK))))
    assert result.sidecar["series"]["n_local_components"]
    result.save(tmp_path / "out.nii", spline=tmp_path / "fit.npz")
    assert main(["reconstruct", str(tmp_path / "fit.npz"), "-o", str(tmp_path / "back.nii")]) == 0
    assert nib.load(tmp_path / "back.nii").get_fdata() == pytest.approx(values(result), abs=2e-3)


def test_labels_keep_a_border_sharp(plain):
    labels = 1 + spot(6, (0, 0, 0))
    clean = truth() + (labels[..., None] - 1) * np.linspace(2, 0.5, 12)
    result = fit(clean + noise_of(), labels_img=image(labels))
    assert error(result, clean) < 1.25 * error(plain, truth())


def test_a_replicate_tells_the_noise():
    result = fit(NOISY, replicate_img=image(truth() + noise_of(seed=1)))
    models = result.sidecar["noise_model"]
    assert {model["source"] for model in models} == {"replicate"}
    assert [model["sd"] for model in models] == pytest.approx(noise_sds(), rel=0.15)
    assert error(result, truth()) < 0.35 * rms(noise_of()[MASK])


def test_the_sidecar_keeps_an_entry_for_each_frame(plain):
    sidecar = plain.sidecar
    for key in ("penalty", "edf", "equivalent_fwhm_mm", "penalty_curve", "missing_voxels"):
        assert len(sidecar[key]) == 12
    assert [model["sd"] for model in sidecar["noise_model"]] == pytest.approx(noise_sds(), rel=0.15)


def test_dask_workers_give_the_same_fit(plain):
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **quiet
    ) as client:
        assert values(fit(NOISY, scheduler=client)) == pytest.approx(values(plain), abs=1e-4)


def test_a_small_movement_is_kept_at_little_cost():
    clean = truth()
    clean[..., 4] = ndimage.shift(clean[..., 4], (0, 0.4, 0), mode="nearest")
    result = fit(clean + noise_of(fwhm=0))
    moved, misses = (clean - truth())[MASK][:, 4], (values(result) - clean)[MASK][:, 4]
    assert result.sidecar["series"]["n_displaced_frames"] == 1
    assert abs(misses @ moved) < 0.4 * moved @ moved


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_repeats():
    clean = waves(len(MASK))[..., None] * np.linspace(2, 1, 12) + truth()
    fits = [values(fit(clean + noise_of(seed=seed)))[MASK] for seed in range(1, 5)]
    spread = np.sqrt(np.var(fits, axis=0, ddof=1).mean(axis=0))
    se = fit(clean + noise_of(), n_bootstrap=16).se_img.get_fdata()[MASK]
    assert np.sqrt(np.mean(se**2, axis=0)) == pytest.approx(spread, rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*tetrahedr")
@pytest.mark.parametrize(
    "settings",
    [{"adaptive": False}, {"fwhm": 4}, {"tile_size": 12}, {"degree": 3, "smoothness": 0}],
    ids=str,
)
def test_other_ways_of_fitting_the_components(settings):
    coarse = {"cell_size": 10} if "degree" in settings else {}
    assert error(fit(NOISY, **settings, **coarse), truth()) < 0.55 * rms(noise_of()[MASK])
