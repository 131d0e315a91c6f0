"""The noise that is found after what scanners and pipelines do, and what must not move it."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from bounds import missed
from reconstructions import run, scans
from scipy import ndimage
from volumes import AFFINE, ball, image, noise, waves

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.noise.measure import noise_of_image
from neurotpst.simulate.anatomy import SCALP_MM
from phantoms.delivery import filtered, resliced, rounded, upsampled, zero_filled
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed
from phantoms.templates import with_noise


def model_of(scan, mask):
    voxels = voxels_of(mask, None, Grid(mask.shape, scan.affine))
    return noise_of_image(voxels, scan.noisy[mask].astype(float))


def level_in(scan, mask=None):
    """A volume of the SD that is found with this mask."""
    mask = scan.mask if mask is None else mask
    volume = np.zeros(mask.shape)
    volume[mask] = model_of(scan, mask).sd
    return volume


@cache
def structural():
    head = folded_head((72, 72, 60), voxel=(1, 1, 1), seed=11)
    truth = head.uptake((0.7, 1.0, 0.25))
    return with_noise(truth, head.mask, head.affine, 0.08, 0, seed=0)


def random_steps(rng, is_pet):
    wide = partial(filtered, fwhm=rng.uniform(3, 6) if is_pet else rng.uniform(1, 1.6))
    moved = partial(resliced, degrees=tuple(rng.normal(0, 7, 3)))
    finer = partial(upsampled, factor=rng.uniform(1.2, 1.6)) if is_pet else zero_filled
    levels = partial(rounded, n_levels=rng.integers(40, 100), by_slice=rng.random() < 0.3)
    chances = {wide: 0.6 if is_pet else 0.2, moved: 0.3, finer: 0.3 if is_pet else 0.6, levels: 0.8}
    return [step for step, chance in chances.items() if rng.random() < chance]


READ_LOW = pytest.mark.xfail(strict=True, reason="It reads 0.78 of the level, and is trusted.")


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param(name, seed, marks=[READ_LOW] * ((name, seed) == ("structural", 0)))
        for name in ("osem", "amyloid", "fbp", "structural")
        for seed in range(4)
    ],
)
def test_the_level_after_any_steps_is_within_a_fifth_or_is_not_trusted(name, seed):
    scan = structural() if name == "structural" else scans(name)[0]
    for step in random_steps(np.random.default_rng([seed, len(name)]), name != "structural"):
        scan = step(scan)
    model = model_of(scan, scan.mask)
    ratio = rms(model.sd) / scan.rmse(scan.noisy)
    assert abs(ratio - 1) < 0.2 if model.trusted else abs(np.log(ratio)) < 2 * model.uncertainty


@cache
def whole_head(name):
    (scan,) = reconstructed(folded_head((144, 144, 112), seed=8), PROTOCOLS[name])
    return rounded(filtered(scan, 4), 50)


@pytest.mark.parametrize("name", ["osem", missed("amyloid", reason="It falls by 18%."), "fbp"])
def test_a_mask_that_grows_to_the_whole_head_hardly_moves_the_brains_level(name):
    scan = whole_head(name)
    masks = (ndimage.binary_dilation(scan.mask, iterations=n) for n in (1, 3, SCALP_MM // 2))
    levels = [rms(level_in(scan, mask)[scan.mask]) for mask in (scan.mask, *masks)]
    np.testing.assert_allclose(levels[1:], levels[0], rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["osem", "amyloid"])
def test_a_crop_hardly_moves_the_level(name, seed):
    scan, rng = whole_head(name), np.random.default_rng(seed)
    kept = np.zeros(scan.mask.shape, bool)
    kept[tuple(slice(*(n * rng.uniform([0, 0.7], [0.3, 1])).astype(int)) for n in kept.shape)] = (
        True
    )
    kept &= scan.mask
    assert rms(level_in(scan, kept)[kept]) == pytest.approx(rms(level_in(scan)[kept]), rel=0.15)


@pytest.mark.parametrize("factor", [0.05, 2.5])
def test_the_units_of_length_do_not_matter(factor):
    scan = scans("osem")[0]
    other = replace(scan, affine=scan.affine @ np.diag([factor] * 3 + [1]))
    np.testing.assert_allclose(level_in(other), level_in(scan), rtol=1e-3)


def test_scale_and_offset_do_not_matter():
    scan = scans("osem")[0]
    other = replace(scan, noisy=1e6 * scan.noisy.astype(float) - 3e6)
    np.testing.assert_allclose(level_in(other), 1e6 * level_in(scan), rtol=5e-3)


def test_a_filtered_and_rounded_scan_is_denoised_as_well_as_with_a_replicate():
    scan, other = (rounded(filtered(each, 4), 60) for each in scans("amyloid"))
    blind, told = run(scan), run(scan, replicate_img=other.image(other.noisy))
    assert scan.rmse(blind.img.get_fdata()) < 1.04 * scan.rmse(told.img.get_fdata())
    assert blind.sidecar["noise_model"]["trusted"]
    assert not blind.warnings


def test_an_image_that_cannot_tell_says_so_and_widens_its_intervals():
    # Neither a spectrum nor any dependence between frequencies shows in so few voxels.
    mask = ball(10)
    given = image(5 + noise(mask.shape, fwhm=5)), image(mask)
    with pytest.warns(nt.NeurotpstWarning, match="--replicate.*--noise-sd"):
        result = nt.denoise(*given, n_bootstrap=20, confidence=0.95)
    model = result.sidecar["noise_model"]
    assert not model["trusted"]
    assert not any("little noise" in each for each in result.sidecar["notes"])
    reach = (result.upper_img.get_fdata() - result.img.get_fdata())[mask]
    least = 1.95 * np.exp(min(model["uncertainty"], 1) ** 2) * result.se_img.get_fdata()[mask]
    assert np.all(reach > least)


@pytest.mark.parametrize("sd", [1e-4, missed(1e-5, reason="Its level is doubted instead.")])
def test_little_noise_is_said_of_an_image_that_has_little(sd):
    result = nt.denoise(image(waves(40) + sd * noise((40,) * 3), AFFINE), image(ball(40)))
    assert any("little noise" in each for each in result.sidecar["notes"])
    assert not result.warnings
