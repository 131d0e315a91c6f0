import numpy as np
import pytest
from scipy import ndimage
from volumes import AFFINE, centred, image, noise

import neurotpst as nt
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import FINEST, MeshedMask
from neurotpst.noise.measure import noise_of_samples
from neurotpst.volume.backends.choice import backend_for
from neurotpst.volume.cells import BY_DIFFERENCES
from neurotpst.volume.steering.adaptation import Adaptation

MASK = np.ones((44,) * 3, bool)
INSIDE = np.linalg.norm(centred(44) - 3, axis=0) < 2.5
LESION = ndimage.gaussian_filter(1.0 * INSIDE, 0.8)
FAR = ~ndimage.binary_dilation(INSIDE, iterations=8)


def kept(change, height):
    return change[INSIDE].mean() / (height * LESION[INSIDE].mean())


@pytest.mark.parametrize(("fwhm", "height"), [(0, 8), (4, 10), (4, -10), (4, 6)])
def test_one_lesion_in_a_large_flat_image_survives(fwhm, height):
    noisy = 20 + height * LESION + noise(MASK.shape, fwhm=fwhm)
    result = nt.denoise(image(noisy), image(MASK))
    fitted = result.img.get_fdata() - 20
    assert kept(fitted, height) > 0.87 * kept(noisy - 20, height)
    assert fitted[FAR].std() < 0.2
    assert not result.warnings


@pytest.mark.parametrize("lattice", [BY_DIFFERENCES, FINEST])
def test_it_survives_a_noise_model_and_a_penalty_that_are_far_too_high(lattice):
    voxels = voxels_of(MASK[8:40, 8:40, 8:40], None, Grid((32,) * 3, AFFINE))
    meshed = MeshedMask.of(voxels, lattice, True)
    values = (10 * LESION + noise(MASK.shape, fwhm=4))[8:40, 8:40, 8:40].reshape(-1, 1)
    wrong = noise_of_samples(meshed, 20 * noise((32,) * 3, 1, 8).reshape(-1, 1))
    observed = np.ones(len(values), bool)
    adapted = Adaptation(backend_for(meshed), observed, wrong, 10).fit(values[:, 0])
    fitted = adapted.system.fitted(adapted.coefficients[:, None])
    assert kept(np.pad(fitted.reshape((32,) * 3), (8, 4)), 10) > 0.85


def test_a_linear_fit_that_erases_a_lesion_says_where():
    noisy = 10 * LESION + noise(MASK.shape, fwhm=4)
    with pytest.warns(nt.NeurotpstWarning, match=r"structure near \((4[6-9]|5[0-2]), "):
        nt.denoise(image(noisy), image(MASK), adaptive=False)
