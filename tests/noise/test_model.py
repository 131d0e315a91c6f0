import numpy as np
import pytest
from scipy import ndimage
from volumes import AFFINE, ball, noise, shells, waves

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, voxels_of
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.measure import noise_of_image, noise_of_replicate, noise_of_samples

MASK = ball(48)
VOXELS = voxels_of(MASK, None, Grid(MASK.shape, AFFINE))
TRUTH = waves(48)[MASK]


def correlation(values, axis):
    volume = np.moveaxis(VOXELS.volume(values, np.nan), axis, 0)
    return np.nanmean(volume[1:] * volume[:-1]) / np.nanmean(volume**2)


@pytest.mark.parametrize("fwhm", [(0, 0, 0), (3, 3, 3), (4, 4, 4), (5, 4, 0)])
def test_a_filter_and_its_level_are_found_from_the_image(fwhm):
    model = noise_of_image(VOXELS, TRUTH + 0.2 * noise(MASK.shape, fwhm=fwhm)[MASK])
    described = model.describe(VOXELS.grid.voxel_size)
    assert described["kind"] == ("filtered" if any(fwhm) else "white")
    np.testing.assert_allclose(described["fwhm_mm"], fwhm, rtol=0.05)
    # Below the shoulder the noise is only continued, with a lean to too little.
    assert described["sd"] == pytest.approx(0.2, rel=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_white_noise_stays_white_beneath_sharp_edges(seed):
    model = noise_of_image(VOXELS, (shells(48) + 0.2 * noise(MASK.shape, seed))[MASK])
    assert model.is_white
    assert np.sqrt(np.mean(model.sd**2)) == pytest.approx(0.2, rel=0.05)


def test_negative_correlations_are_measured_and_drawn():
    white = noise(MASK.shape)
    # Neighbours along x then correlate by −0.5 / (1 + 0.5²).
    sample = (white - 0.5 * np.roll(white, 1, axis=0))[MASK]
    for model in (
        noise_of_samples(VOXELS, sample[:, None]),
        noise_of_image(VOXELS, TRUTH + sample),
    ):
        assert model.spectrum.correlations()[0] < -0.25
        draw = model.draw(np.random.default_rng(0))
        assert draw.std() == pytest.approx(1, abs=0.03)
        assert correlation(draw, 0) == pytest.approx(model.spectrum.correlations()[0], abs=0.03)
        assert correlation(draw, 1) == pytest.approx(0, abs=0.05)


def test_a_floor_beneath_a_filter_is_part_of_the_noise():
    sample = (noise(MASK.shape, fwhm=5) + 0.1 * noise(MASK.shape, seed=1))[MASK]
    model = noise_of_image(VOXELS, TRUTH + 0.2 * sample)
    assert np.sqrt(np.mean(model.sd**2)) == pytest.approx(0.2, rel=0.2)
    assert model.spectrum.power[-3:, -3:, -3:].mean() == pytest.approx(0.01, rel=0.4)


@pytest.mark.parametrize("by_replicate", [False, True])
def test_the_level_follows_the_place_and_the_intensity(by_replicate):
    across = np.indices(MASK.shape)[0] / 47
    truth = ndimage.gaussian_filter(1 + 3.0 * (waves(48) > 1), 1.5)
    level = (0.1 * (1 + across) * np.sqrt(truth))[MASK]
    one, other = (truth[MASK] + level * noise(MASK.shape, seed)[MASK] for seed in (0, 1))
    model = noise_of_replicate(VOXELS, one, other) if by_replicate else noise_of_image(VOXELS, one)
    assert np.abs(np.log(model.sd / level)).mean() < 0.09


def test_a_noisy_last_slice_gets_its_own_level():
    box = voxels_of(np.ones((40, 40, 24), bool), None, Grid((40, 40, 24), AFFINE))
    level = np.where(np.arange(24) == 23, 4.0, 1.0)
    found = box.volume(noise_of_image(box, (level * noise((40, 40, 24))).ravel()).sd)
    assert found[..., 23].mean() > 3
    assert found[..., 5:18].mean() == pytest.approx(1, rel=0.1)


def test_a_replicate_on_another_scale_adds_no_noise():
    one, other = (5 * TRUTH + 0.2 * noise(MASK.shape, seed, 4)[MASK] for seed in (0, 1))
    assert noise_of_replicate(VOXELS, one, 1.1 * other).sd.mean() == pytest.approx(0.2, rel=0.08)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 2), (1, 1, 300), (30, 30, 1), (40, 40, 2)])
def test_the_smallest_and_thinnest_masks_have_a_model(shape):
    voxels = voxels_of(np.ones(shape, bool), None, Grid(shape, AFFINE))
    model = noise_of_image(voxels, noise(shape).ravel())
    assert model.is_white
    assert model.sd.mean() == (pytest.approx(1, rel=0.3) if max(shape) > 2 else 0)


def test_a_replicate_serves_an_image_that_is_too_large_to_be_measured_whole():
    shape = (170, 90, 80)
    voxels = voxels_of(np.ones(shape, bool), None, Grid(shape, np.eye(4)))
    one, other = (noise(shape, seed).ravel() for seed in range(2))
    model = noise_of_replicate(voxels, one, other)
    assert model.image.power.shape == model.spectrum.power.shape
    assert model.image.variance == pytest.approx(1, rel=0.1)


def test_a_sample_whose_mask_does_not_fill_its_box_can_be_coarsened():
    mask = np.pad(np.ones((20, 20, 20), np.int32), [(0, 0), (0, 0), (0, 6)])
    values = np.random.default_rng(0).normal(size=8000)
    coarse = Curvature(Voxels(Grid(mask.shape, np.eye(4)), mask), values).coarsened(np.full(3, 2.0))
    assert coarse.known.sum() == 1000
