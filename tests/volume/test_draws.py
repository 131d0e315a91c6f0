"""The bootstrap's draws, and the two ways in which their luck and their cost are cut."""

import numpy as np
import pytest
from volumes import ball, centred, image, noise, rms, shells

import neurotpst as nt
from neurotpst.noise.model import NoiseModel, gaussian_spectrum
from neurotpst.noise.spectrum import Fourier
from neurotpst.volume.errors import sampling

MASK = ball(30)
NOISY = image(shells(30) + 0.25 * noise(MASK.shape))
pytestmark = pytest.mark.filterwarnings("ignore::neurotpst.NeurotpstWarning")


@pytest.mark.parametrize("shape", [(24, 25, 16), (24, 25, 17), (40, 40, 1)])
def test_draws_have_the_models_variance_and_correlations(shape):
    sds = np.array([0.8, 1.5, 1.0 * (shape[2] > 1)])
    mask = np.ones(shape, bool)
    model = NoiseModel(mask, gaussian_spectrum(Fourier(shape), sds), np.ones(mask.size), "given")
    rng = np.random.default_rng(0)
    draws = np.array([model.draw(rng).reshape(shape) for _ in range(100)])
    assert np.mean(draws**2) == pytest.approx(1, abs=0.02)
    for axis in np.flatnonzero(sds):
        along = np.moveaxis(draws, axis + 1, 0)
        expected = np.exp(-1 / (4 * sds[axis] ** 2))
        assert np.mean(along[1:] * along[:-1]) == pytest.approx(expected, abs=0.04)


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
    assert regions[-1] == pytest.approx(voxels[15, 15, 15], rel=1e-5)
    monkeypatch.setattr(sampling, "_SHARE_FINISHED", 1)
    full_voxels, full_regions = errors()
    # The draws themselves leave an error of 10%.
    for logs in (np.log(voxels[MASK] / full_voxels[MASK]), np.log(regions / full_regions)):
        assert 0 < rms(logs) < 0.05
        assert abs(logs.mean()) < 0.01
