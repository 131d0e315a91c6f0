import numpy as np
import pytest
from scipy import ndimage

from neurotpst.imagefiles.foreground import find_foreground

pytestmark = pytest.mark.filterwarnings("error")
RADIUS = np.linalg.norm(np.indices((48, 52, 40)).T - [23, 26, 20], axis=-1).T
HEAD = RADIUS < 16
# A bright cortex around darker tissue and an empty ventricle.
UPTAKE = np.select([RADIUS < 4, RADIUS < 12, HEAD], [0, 0.4, 1])
NOISE = np.random.default_rng(0).normal(size=HEAD.shape)
NOISY = UPTAKE + 0.1 * NOISE


@pytest.mark.parametrize(
    "volume",
    [
        NOISY,
        UPTAKE + 0.6 * NOISE,
        np.hypot(NOISY, 0.1 * NOISE[::-1]),
        NOISY + 30 * (np.roll(RADIUS, 8, 0) < 3),
        np.where(RADIUS < 25, NOISY, 0),
        np.where(RADIUS < 25, NOISY, np.nan),
        np.random.default_rng(0).poisson(UPTAKE + 0.01).astype(float),
    ],
    ids=["noisy", "very noisy", "Rician", "hot spot", "zero corners", "NaN corners", "few counts"],
)
def test_the_head_is_found_with_little_around_it(volume):
    mask = find_foreground(volume)
    assert mask[HEAD].mean() > 0.99
    assert np.count_nonzero(mask[RADIUS > 19]) < 0.02 * HEAD.sum()


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6), (1, -1000)])
def test_scale_and_offset_change_nothing(scale, offset):
    assert np.array_equal(find_foreground(scale * NOISY + offset), find_foreground(NOISY))


@pytest.mark.parametrize("padding", [0, np.nan, -1024])
@pytest.mark.parametrize("volume", [NOISY, NOISE], ids=["uptake", "z-scores"])
def test_an_image_that_is_already_masked_keeps_its_mask(volume, padding):
    assert np.array_equal(find_foreground(np.where(HEAD, volume, padding)), HEAD)


@pytest.mark.parametrize(
    "volume",
    [ndimage.gaussian_filter(NOISE, 3), NOISE, 0 * NOISE, -NOISY, np.ones((1, 1, 1))],
    ids=["texture", "noise", "constant", "dark object", "one voxel"],
)
def test_with_no_background_everything_is_kept(volume):
    assert find_foreground(volume).all()


@pytest.mark.parametrize("slices", [slice(20, 21), slice(17, 24)])
def test_a_slab(slices):
    mask = find_foreground(NOISY[..., slices])
    assert mask[HEAD[..., slices]].all()
    assert not mask[RADIUS[..., slices] > 19].any()
