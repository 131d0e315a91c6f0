"""The bootstrap's draws, and the two ways in which their luck and their cost are cut."""

import numpy as np
import pytest
from scipy import ndimage
from volumes import ball, centred, image, noise, rms, shells

import neurotpst as nt
from neurotpst.noise.model import NoiseModel, gaussian_spectrum
from neurotpst.noise.spectrum import Fourier
from neurotpst.volume.errors import sampling
from neurotpst.volume.errors.draws import Draws

MASK = ball(30)
NOISY = image(shells(30) + 0.25 * noise(MASK.shape))
pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")


@pytest.mark.parametrize("shape", [(24, 25, 16), (24, 25, 17), (40, 40, 1)])
def test_draws_have_the_models_variance_and_correlations(shape):
    sds = np.array([0.8, 1.5, 1.0 * (shape[2] > 1)])
    mask = np.ones(shape, bool)
    model = NoiseModel(mask, gaussian_spectrum(Fourier(shape), sds), np.ones(mask.size), "given")
    draws = Draws(model, 100, np.random.default_rng(0)).take(100).T.reshape(100, *shape)
    assert np.mean(draws**2) == pytest.approx(1, abs=0.02)
    for axis in np.flatnonzero(sds):
        along = np.moveaxis(draws, axis + 1, 0)
        expected = np.exp(-1 / (4 * sds[axis] ** 2))
        assert np.mean(along[1:] * along[:-1]) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(("n_draws", "gain"), [(16, 1.2), (100, 4), (300, 4)])
def test_draws_tell_a_filters_variance_better_than_independent_ones(n_draws, gain):
    shape = (30, 31, 32)
    model = NoiseModel(
        np.ones(shape, bool), Fourier(shape).white(), np.ones(np.prod(shape)), "given"
    )
    draws = Draws(model, n_draws, np.random.default_rng(0)).take(n_draws).T.reshape(-1, *shape)
    filtered = ndimage.gaussian_filter(draws, (0, 1, 1, 1))[:, 4:-4, 4:-4, 4:-4]
    exact = np.linalg.norm(ndimage.gaussian_filter1d(np.eye(9)[4], 1)) ** 3
    errors = np.sqrt(np.mean(filtered**2, axis=0)) / exact - 1
    assert rms(errors) < 1 / np.sqrt(2 * n_draws) / gain


def test_an_input_that_is_kept_has_its_noise_as_its_se_however_few_the_draws():
    result = nt.denoise(NOISY, image(MASK), fwhm=0, noise_sd=0.25, noise_fwhm=0, n_bootstrap=2)
    np.testing.assert_allclose(result.se_img.get_fdata()[MASK], 0.25, rtol=1e-5)


def test_rough_fits_give_the_errors_of_full_fits_to_the_same_draws(monkeypatch):
    cubes = np.tensordot([64, 8, 1], (centred(30) + 15) // 4, 1) + 1
    cubes[15, 15, 15] = 1000

    def errors():
        result = nt.denoise(NOISY, image(MASK), n_bootstrap=48, atlas_img=image(cubes * MASK))
        return result.se_img.get_fdata(), np.array(result.regions["se"])

    voxels, regions = errors()
    # A region regains a little of the noise that its one voxel lost.
    assert 1 <= regions[-1] / voxels[15, 15, 15] < 1.3
    monkeypatch.setattr(sampling, "_SHARE_FINISHED", 1)
    full_voxels, full_regions = errors()
    of_independent_draws = 1 / np.sqrt(2 * 48)
    for logs in (np.log(voxels[MASK] / full_voxels[MASK]), np.log(regions / full_regions)):
        assert 0 < rms(logs) < of_independent_draws
        assert abs(logs.mean()) < 0.02
