import numpy as np
import pytest
from scipy import ndimage
from volumes import VOXELS_PER_MM_FWHM, ball, centred, denoised, image, noise, rms, shells

import neurotpst as nt
from neurotpst.estimate.bootstrap import mammen_weights
from neurotpst.simulate.anatomy import GREY
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed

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
    # Filtered noise gives 0.91. One scan of so small a ball cannot show such noise at the low
    # frequencies that outlast the fit, so its SE is low by up to the fifth allowed above.
    assert (0.9 if noise_fwhm else 0.92) < covered[:, MASK].mean() < 0.97


def test_a_seed_gives_the_same_maps_on_any_number_of_threads():
    mask = ball(34)
    images = image(shells(34) + 0.2 * noise(mask.shape)), image(mask)
    one, two, other = (
        nt.denoise(*images, n_bootstrap=2, confidence=0.9, n_jobs=n_jobs, random_state=seed)
        for n_jobs, seed in [(1, 3), (2, 3), (2, 4)]
    )
    np.testing.assert_array_equal(one.se_img.dataobj, two.se_img.dataobj)
    assert not np.array_equal(one.se_img.dataobj, other.se_img.dataobj)


def test_intervals_widen_as_wahba_says():
    """A filter whose response is H gives E(Sn·n) / E(Sn)² = ΣH / ΣH², which is 1 for H = 1."""
    images = image(5 + 0.2 * noise(MASK.shape)), image(MASK)
    widenings = []
    for fwhm in (0, 8):
        result = nt.denoise(*images, fwhm=fwhm, n_bootstrap=64, confidence=0.9)
        width = (result.upper_img.get_fdata() - result.lower_img.get_fdata())[MASK]
        doubt = result.sidecar["noise_model"]["uncertainty"]
        width /= np.exp(doubt**2 / np.hypot(doubt, 0.2))
        widenings.append(np.median(width / (2 * 1.64485 * result.se_img.get_fdata()[MASK])))
    # For H = 1 / (1 + f⁴) in three dimensions the ratio is 4. The lattice cuts H's tail off.
    assert widenings[0] == pytest.approx(1, abs=1e-4)
    assert np.sqrt(2) < widenings[1] < 2


@pytest.mark.parametrize(
    ("protocol", "settings", "of_regions", "widest"),
    [
        ("osem", {}, 0.88, 1.5),
        # So wide a filter biases grey matter by several of the input's SEs. An interval around it
        # is about that wide, and rests on a bias that is read from one noisy scan: 0.87 hold.
        ("osem", {"fwhm": 12}, 0.85, 3),
        pytest.param("amyloid", {}, 0.88, 1.5, marks=pytest.mark.slow),
    ],
)
def test_intervals_hold_the_noise_free_scan(protocol, settings, of_regions, widest):
    head = folded_head((112, 112, 88), seed=7)
    (scan,) = reconstructed(head, PROTOCOLS[protocol])
    cubes = 1 + np.ravel_multi_index(tuple(np.indices(scan.mask.shape) // 8), scan.mask.shape)
    grey = cubes * (scan.mask & (head.averaged(head.tissues == GREY) > 0.5))
    images = scan.image(scan.noisy), scan.image(scan.mask)
    asked = {"atlas_img": scan.image(grey), "n_bootstrap": 48, "confidence": 0.95}
    result = nt.denoise(*images, **asked, **settings)
    lower, upper = result.lower_img.get_fdata(), result.upper_img.get_fdata()
    assert 0.92 < np.mean(((lower < scan.truth) & (scan.truth < upper))[scan.mask]) < 0.985
    table = result.regions
    true = ndimage.mean(scan.truth, grey, table["label"])
    assert np.mean((table["lower"] < true) & (true < table["upper"])) > of_regions
    assert np.median(np.subtract(table["upper"], table["mean"]) / table["input_se"]) < widest * 1.96
