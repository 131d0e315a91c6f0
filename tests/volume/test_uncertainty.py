import numpy as np
import pytest
from scipy import ndimage
from volumes import VOXELS_PER_MM_FWHM, ball, centred, denoised, image, noise, rms, shells

import neurotpst as nt
from neurotpst.estimate.bootstrap import mammen_weights

MASK, TRUTH = ball(30), shells(30)
IS_WEAK = centred(30)[0] < 0
SD = 0.25 + 0.1 * np.tanh(centred(30)[0] / 5)


def test_mammen_weights_have_the_moments_of_the_paper():
    weights = mammen_weights(np.random.default_rng(0), 1_000_000)
    np.testing.assert_allclose([np.mean(weights**k) for k in (1, 2, 3)], [0, 1, 1], atol=0.01)


@pytest.mark.parametrize(
    ("settings", "noise_fwhm", "within"),
    [
        ({"fwhm": 6}, 0, 1.1),
        pytest.param({}, 0, 1.2, marks=pytest.mark.slow),
        pytest.param({"noise_fwhm": 4}, 4, 1.25, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")
def test_standard_errors_match_the_spread_over_repeated_scans(settings, noise_fwhm, within):
    # A reconstruction filter blurs the signal as it does the noise.
    truth = ndimage.gaussian_filter(TRUTH, noise_fwhm * VOXELS_PER_MM_FWHM)
    scans = [truth + SD * noise(MASK.shape, seed, noise_fwhm) for seed in range(14)]
    fits = np.array([denoised(scan, MASK, **settings) for scan in scans[2:]])
    results = [
        nt.denoise(image(scan), image(MASK), n_bootstrap=64, **settings) for scan in scans[:2]
    ]
    se = np.array([result.se_img.get_fdata() for result in results])
    for half in (MASK & IS_WEAK, MASK & ~IS_WEAK):
        assert 1 / within < rms(se[:, half]) / rms(fits.std(axis=0, ddof=1)[half]) < within
    misses = np.array([result.img.get_fdata() for result in results]) - fits.mean(axis=0)
    # The mean of the repeats has an error of its own.
    covered = abs(misses) < 1.96 * se * np.sqrt(1 + 1 / len(fits))
    # Filtered noise is continued below the shoulder, with a lean to too little.
    assert (0.89 if noise_fwhm else 0.92) < covered[:, MASK].mean() < 0.97


def test_a_seed_gives_the_same_maps_on_any_number_of_threads():
    mask = ball(34)
    images = image(shells(34) + 0.2 * noise(mask.shape)), image(mask)
    one, two, other = (
        nt.denoise(*images, n_bootstrap=2, confidence=0.9, n_jobs=n_jobs, random_state=seed)
        for n_jobs, seed in [(1, 3), (2, 3), (2, 4)]
    )
    np.testing.assert_array_equal(one.se_img.dataobj, two.se_img.dataobj)
    assert not np.array_equal(one.se_img.dataobj, other.se_img.dataobj)
    width = one.upper_img.get_fdata() - one.lower_img.get_fdata()
    np.testing.assert_allclose(width, 2 * 1.64485 * one.se_img.get_fdata(), atol=1e-5)
