import numpy as np
import pytest
from bounds import missed
from scipy import ndimage
from volumes import AFFINE, ball, denoised, noise, rms

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.noise.measure import noise_of_replicate
from neurotpst.volume.steering import adaptation
from neurotpst.volume.steering.sharpening import sharpening_for, weights_of_repeats

MASK = ball(44)
SMOOTH = noise(MASK.shape, 5, fwhm=9)


@pytest.mark.parametrize("sharpening", [0, 0.4, 1])
def test_the_repeats_keep_a_share_that_rises_from_none_to_all(sharpening):
    kept = np.polynomial.Polynomial([0, *weights_of_repeats(sharpening)])(np.linspace(0, 1, 50))
    assert kept[-1] == pytest.approx(1)
    assert np.all(np.diff(kept) > 0)


def test_only_a_spectrum_that_ends_abruptly_is_sharpened():
    voxels = voxels_of(MASK, None, Grid(MASK.shape, AFFINE))
    rough = sum(
        ndimage.gaussian_filter(noise(MASK.shape, 5 + n), 2**n / 2) * 3**n for n in range(4)
    )
    for truth, expected in ((SMOOTH, 1), (rough / rough.std(), 0)):
        one, other = ((truth + 0.5 * noise(MASK.shape, seed))[MASK] for seed in (0, 1))
        assert sharpening_for(noise_of_replicate(voxels, one, other), np.ones(3)) == expected


@pytest.mark.parametrize(
    "told",
    [
        {"noise_sd": 0.5, "noise_fwhm": 0},
        missed({}, reason="Some of so random an image passes for noise, and it is not sharpened."),
    ],
)
def test_it_lowers_a_smooth_images_error_and_keeps_its_mean(monkeypatch, told):
    noisy = 3 + SMOOTH + 0.5 * noise(MASK.shape)
    sharpened = denoised(noisy, MASK, **told)[MASK]
    monkeypatch.setattr(adaptation, "sharpening_for", lambda *_: 0.0)
    plain = denoised(noisy, MASK, **told)[MASK]
    assert rms(sharpened - 3 - SMOOTH[MASK]) < 0.95 * rms(plain - 3 - SMOOTH[MASK])
    assert sharpened.mean() == pytest.approx(noisy[MASK].mean(), rel=1e-6)
