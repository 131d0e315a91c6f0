import numpy as np
import pytest
from volumes import ball, image, noise, waves

import neurotpst as nt
from neurotpst.masks.no_data import unmeasured_zeros

MASK, TRUTH = ball(24), waves(24)
NOISY = TRUTH + 0.2 * noise(MASK.shape, fwhm=3)
X, Y, Z = np.indices(MASK.shape)
MEASURED = {
    "a tilted field of view": Z + 0.3 * Y < 20,
    "skull-stripped more tightly": np.pad(ball(20), 2),
    "a dead slice": Z != 11,
}


@pytest.mark.parametrize("name", MEASURED)
def test_solid_zeros_are_as_if_outside_the_mask(name):
    seen = MEASURED[name]
    found, right = (nt.denoise(image(NOISY * seen), image(m)) for m in (MASK, MASK & seen))
    np.testing.assert_array_equal(found.img.get_fdata(), right.img.get_fdata())
    assert any("no data" in note for note in found.sidecar["notes"])


@pytest.mark.parametrize("mean", [0.03, 0.3, 0.7, 1.2, 3])
def test_counted_zeros_are_data(mean):
    counts = np.random.default_rng(0).poisson(mean * TRUTH).astype(float)
    assert not unmeasured_zeros(counts, MASK).any()


@pytest.mark.parametrize("offset", [-0.5, 0, 1])
def test_clipped_noise_is_data(offset):
    clipped = np.maximum(offset + noise(MASK.shape, fwhm=5), 0)
    assert unmeasured_zeros(clipped, MASK).sum() < 0.05 * (clipped[MASK] == 0).sum()


def test_the_zeros_around_a_drawn_shape_are_data():
    assert not unmeasured_zeros(1.0 * (X > 10), MASK).any()


def test_zeros_in_one_frame_alone_are_filled():
    series = np.stack([NOISY, NOISY * (Z < 21)], axis=-1)
    result = nt.denoise(image(series), image(MASK), fwhm=4)
    assert result.sidecar["missing_voxels"] == [0, (MASK & (Z >= 21)).sum()]
