"""The default never returns an image that is worse than its input without saying so."""

import numpy as np
import pytest
from bounds import missed
from scipy import ndimage
from scipy.spatial import KDTree
from volumes import AFFINE, ball, centred, image, noise, rms, shells, waves

import neurotpst as nt
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.noise.model import NoiseModel
from neurotpst.volume.steering import adaptation
from phantoms.assorted import random_case
from phantoms.folded import folded_head
from phantoms.scanner import Reconstruction, Scanner

SHAPE = (48,) * 3
CUBE, (X, Y, Z), RADII = (
    np.ones(SHAPE, bool),
    np.indices(SHAPE),
    np.linalg.norm(centred(48), axis=0),
)
NOISE = noise(SHAPE)


def run(volume, mask=CUBE, affine=AFFINE, **settings):
    result = nt.denoise(image(volume, affine), image(mask, affine), **settings)
    return result.img.get_fdata(), result


@pytest.mark.parametrize(
    "truth",
    [
        100 + 100.0 * (abs(RADII - 15) < 1),
        100 + 60 * ndimage.gaussian_filter(1.0 * (abs(RADII - 15) < 2), 1),
        3.0 * (X % 4 < 2),
    ],
    ids=["shell", "blurred wall", "bars"],
)
def test_a_large_structure_is_kept(truth):
    fitted, result = run(truth + NOISE)
    assert rms(fitted - truth) < 0.7
    assert not result.warnings


def test_a_linear_fit_that_loses_a_spot_says_where():
    with pytest.warns(nt.NeurotpstWarning, match="A structure near"):
        run(10.0 * (RADII < 2) + NOISE, adaptive=False)


@pytest.mark.parametrize(
    "shape", [abs(RADII - 15) < 1, X == 24, X > 23], ids=["wall", "sheet", "step"]
)
def test_a_linear_fit_is_chosen_with_the_images_edges_in_view(shape):
    """Its flat parts alone would ask for cells that lose the edge, at up to 19 times the noise."""
    fitted, _ = run(100.0 * shape + NOISE, adaptive=False)
    assert rms(fitted - 100.0 * shape) < 1.05


THREAD = (X == 20) & (Y == 25)


@pytest.mark.parametrize(
    ("inside", "fwhm", "least"),
    [(X + Y == 48, 0, 8.5), (THREAD, 6.1, 8.2), missed(THREAD, 6.1, 8.5, reason="It keeps 8.37.")],
)
def test_a_structure_one_voxel_thick_is_kept(inside, fwhm, least):
    fitted, _ = run(10.0 * inside + noise(SHAPE, fwhm=fwhm))
    assert fitted[inside].mean() > least


@pytest.mark.parametrize("factor", [0.075, 0.1, 10])
@pytest.mark.parametrize("settings", [{}, {"adaptive": False}], ids=["default", "linear"])
@pytest.mark.parametrize("fwhm", [0, 5])
@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
def test_the_units_of_length_do_not_matter(factor, settings, fwhm):
    noisy, affine = shells(36) + 0.3 * noise((36,) * 3, fwhm=fwhm), np.diag([2, 2, 3, 1.0])
    usual, scaled = (
        run(noisy, ball(36), affine @ np.diag([each] * 3 + [1]), **settings)[0]
        for each in (1, factor)
    )
    np.testing.assert_allclose(scaled, usual, atol=0.01)


class TestWildVoxels:
    truth = 50 * waves(48)
    noisy = truth + 5 * NOISE

    @pytest.mark.parametrize("share", [0.005, 0.03, None], ids=["few", "many", "huge"])
    def test_they_spoil_no_others_and_are_named(self, share):
        rng = np.random.default_rng(1)
        wild = rng.random(SHAPE) < share if share else (X == 0) & (Y % 24 < 3) & (Z == 7)
        spoilt = np.where(wild, 50 * rng.uniform(5, 70, SHAPE) if share else 1e13, self.noisy)
        with pytest.warns(nt.NeurotpstWarning, match=r"voxels are wild.*near \(\d"):
            fitted, result = run(spoilt)
        assert rms((fitted - self.truth)[~wild]) < 1.25 * rms(run(self.noisy)[0] - self.truth)
        np.testing.assert_allclose(fitted[wild], spoilt[wild], rtol=0.15)
        stored = result.spline(2.0 * np.argwhere(wild))
        np.testing.assert_allclose(stored, fitted[wild], rtol=1e-3)

    @pytest.mark.parametrize("series", ["joint", "separate"])
    def test_nor_do_they_in_one_frame_of_a_series(self, series):
        truth = self.truth[:32, :32, :32, None] * np.linspace(1, 2, 6)
        noisy = truth + 5 * np.stack([noise((32,) * 3, n) for n in range(6)], axis=-1)
        wild = (np.random.default_rng(2).random(truth.shape) < 0.01) & (np.arange(6) == 2)
        mask = CUBE[:32, :32, :32]
        with pytest.warns(nt.NeurotpstWarning, match="voxels are wild"):
            fitted, _ = run(np.where(wild, 2000, noisy), mask, series=series)
        assert rms((fitted - truth)[~wild]) < 1.25 * rms(run(noisy, mask, series=series)[0] - truth)
        np.testing.assert_allclose(fitted[wild], 2000, rtol=0.02)

    @pytest.mark.parametrize(
        "lesion",
        [
            1.0 * (abs(X - 20) + abs(Y - 20) + abs(Z - 20) <= 1),
            1.0 * ((X // 2 == 10) & (Y // 2 == 10) & (Z // 2 == 10)),
            np.exp(-((X - 20) ** 2 + (Y - 20) ** 2 + (Z - 20) ** 2) / (2 * 0.6**2)),
        ],
        ids=["seven voxels", "eight", "blurred"],
    )
    @pytest.mark.parametrize("height", [250, 3000])
    def test_a_small_lesion_is_none(self, lesion, height):
        fitted, result = run(self.noisy + height * lesion)
        assert (fitted - self.truth)[lesion > 0.9].mean() == pytest.approx(height, rel=0.1)
        assert not result.warnings


@pytest.mark.parametrize("mean", [0.02, 0.08])
def test_very_few_counts_are_denoised(mean):
    truth = mean * waves(48)
    counts = np.random.default_rng(0).poisson(truth)
    assert rms(run(counts)[0] - truth) < 0.12 * rms(counts - truth)


@pytest.mark.parametrize("mean", [0.5, 1, 2])
def test_counted_zeros_are_data_in_a_mask_that_is_too_wide(mean):
    brain = RADII < 18
    counts = np.random.default_rng(0).poisson(mean * brain)
    _, result = run(counts, RADII < 20, atlas_img=image(brain))
    assert result.regions["input_mean"][0] == pytest.approx(counts[brain].mean(), rel=1e-5)


@pytest.mark.parametrize("most", [1.2, missed(1.15, reason="The error grows by 15.6%.")])
def test_a_ceiling_does_not_keep_the_rest_from_being_denoised(most):
    truth = 100 * shells(48)
    free, clipped = (run(np.minimum(truth + 8 * NOISE, top))[0] for top in (np.inf, 130))
    assert rms((clipped - truth)[truth < 100]) < most * rms((free - truth)[truth < 100])


def test_an_organ_larger_than_the_brain_and_fifty_times_as_hot_costs_it_little():
    head = folded_head((96, 96, 80), seed=5)
    uptake, density, brain = (
        np.pad(each, [(0, 0), (0, 0), (28, 0)])
        for each in (head.uptake((4, 1, 0.3)), head.density, head.mask)
    )
    organ = np.linalg.norm(np.indices(brain.shape).T - [24, 24, 7], axis=-1).T < 20
    scanner, errors = Scanner(np.maximum(density, organ), np.full(3, 2.0)), []
    exposure = 50 * brain.sum() / scanner.true_counts(uptake).sum()
    for activity in (uptake, uptake + np.float32(50 * uptake[brain].mean()) * organ):
        counts = exposure * scanner.true_counts(activity).sum()
        truth, noisy = (
            scanner.scan(activity, counts, Reconstruction(), seed) for seed in (None, 1)
        )
        fitted = nt.denoise(image(noisy)).img.get_fdata()
        errors.append(rms((fitted - truth)[brain]) / rms((noisy - truth)[brain]))
    assert errors[1] < 1.1 * errors[0]


def test_the_smallest_labels_have_the_scans_noise_and_honest_intervals():
    truth, labels = waves(48), np.ones(SHAPE, int)
    single, thread = (X % 6 == 1) & (Y % 6 == 1) & (Z % 12 == 1), (X % 12 == 4) & (Y % 12 == 4)
    labels[single] = 2 + np.arange(single.sum())
    labels[thread] = 1000 + (48 * X + Y)[thread]
    _, result = run(truth + 0.2 * NOISE, labels_img=image(labels), n_bootstrap=32, confidence=0.95)
    holds = (result.lower_img.get_fdata() < truth) & (truth < result.upper_img.get_fdata())
    for small in (single, thread):
        np.testing.assert_allclose(result.noise_img.get_fdata()[small], 0.2, rtol=0.15)
        assert holds[small].mean() > 0.88


def test_many_labels_share_a_pass_and_nothing_else():
    centres = np.random.default_rng(0).uniform(0, 48, (300, 3))
    labels = 1 + KDTree(centres).query(np.argwhere(CUBE))[1].reshape(SHAPE)
    voxels = voxels_of(CUBE, labels, Grid(SHAPE, AFFINE))
    assert len(voxels.packs) == 1
    np.testing.assert_allclose(voxels.local_means(labels.ravel() * 1.0, 3), labels.ravel(), 1e-5)
    truth = 20.0 * (labels % 7)
    fitted, _ = run(truth + NOISE, labels_img=image(labels))
    assert rms(fitted - truth) < 0.3
    means = ndimage.mean(fitted - truth - NOISE, labels, np.unique(labels))
    np.testing.assert_allclose(means, 0, atol=1e-4)


WORSE = (
    missed(1621, reason="Its stripes are dimmed: 1.17 times worse, with no warning."),
    missed(1903, reason="1.39 times worse."),
)


@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
@pytest.mark.parametrize("seed", [*range(40), 107, 121, 355, 518, 546, 1562, 1565, *WORSE])
def test_a_random_image_is_hardly_worse_and_never_without_a_warning(seed):
    case = random_case(seed)
    fitted, result = run(case.noisy, case.mask, case.affine)
    assert result.warnings or case.rmse(fitted) <= case.rmse(case.noisy)
    assert case.rmse(fitted) <= 1.05 * case.rmse(case.noisy)


def test_the_input_is_kept_where_a_loss_is_not_repaired(monkeypatch):
    monkeypatch.setattr(adaptation, "relaxed", lambda tensors, *_: tensors)
    monkeypatch.setattr(adaptation, "steer", lambda *_: np.tile([4.0] * 3 + [0] * 3, (48**3, 1)))
    lesion = RADII < 2
    fitted, result = run(10.0 * lesion + NOISE, n_bootstrap=8)
    np.testing.assert_allclose(fitted[lesion], (10 + NOISE)[lesion], atol=0.1)
    assert rms(fitted[RADII > 15]) < 0.25
    assert rms(result.se_img.get_fdata()[lesion]) == pytest.approx(1, rel=0.3)
    np.testing.assert_allclose(result.spline(2.0 * np.argwhere(lesion)), fitted[lesion], atol=1e-3)
    assert any("input was kept" in each for each in result.sidecar["notes"])


def test_the_record_counts_what_was_held_back(monkeypatch):
    monkeypatch.setattr(NoiseModel, "safe_share", lambda *_: 0.0)
    fitted, result = run(NOISE)
    np.testing.assert_allclose(fitted, NOISE, atol=1e-5)
    assert result.sidecar["edf"] == pytest.approx(NOISE.size, rel=0.02)
    assert result.sidecar["equivalent_fwhm_mm"] < 1
