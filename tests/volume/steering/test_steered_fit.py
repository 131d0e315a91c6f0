"""The default fit on things that training never had, and at borders."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.data import shepp_logan_phantom
from volumes import AFFINE, ball, centred, denoised, image, noise, rms, shells

import neurotpst as nt
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import FINEST, MeshedMask
from neurotpst.noise.measure import noise_of_image
from neurotpst.volume.backends.choice import backend_for
from neurotpst.volume.cells import BY_DIFFERENCES
from neurotpst.volume.steering.adaptation import Adaptation
from neurotpst.volume.steering.network import WEIGHTS_VERSION
from phantoms.folded import folded_head
from phantoms.protocols import PROTOCOLS, reconstructed
from phantoms.templates import with_noise

X, Y, Z = centred(40)
CUBE = np.ones(X.shape, bool)


@pytest.mark.parametrize("fwhm", [0, 4])
def test_pure_noise_gives_no_lesion(fwhm):
    result = nt.denoise(image(noise(X.shape, 3, fwhm)), image(ball(40)))
    fitted = result.img.get_fdata()[ball(40)]
    assert fitted.std() < (0.25 if fwhm else 0.1)
    assert abs(fitted).max() < (1.5 if fwhm else 0.75)
    assert result.sidecar["noise_model"]["sd"] == pytest.approx(1, rel=0.1)
    assert not result.warnings


@pytest.mark.parametrize(
    "truth",
    [
        shells(40),
        1.0 * (np.maximum(abs(X), abs(Y + Z)) < 9) + (np.hypot(X, Y) < 2),
        np.sin(X / 4) * np.cos(Y / 5) + Z / 20,
    ],
    ids=["shells", "blocks", "waves"],
)
def test_a_noise_free_image_comes_back(truth):
    assert rms(denoised(truth, CUBE) - truth) < 0.01 * truth.std()


@pytest.mark.parametrize("height", [4, -4])
@pytest.mark.parametrize(
    "inside",
    [Z == 0.5, abs(X + 0.6 * Y + 0.3 * Z) < 0.6, abs(np.sqrt(X**2 + Y**2 + Z**2) - 11) < 0.5],
    ids=["flat", "slanted", "curved"],
)
def test_a_sheet_one_voxel_thick_survives(inside, height):
    fitted = denoised(height * inside + noise(X.shape), CUBE)
    # A flat sheet can be smoothed along itself alone. A slanted one is a staircase, so smoothing
    # along it mixes in its neighbours, and the fit loses about one SD of the four.
    assert fitted[inside].mean() / height > (0.8 if inside[..., 20].all() else 0.7)
    assert rms(fitted[~ndimage.binary_dilation(inside, iterations=4)]) < 0.2


def test_a_tumour_keeps_its_rim_and_its_core():
    radii = np.sqrt(X**2 + Y**2 + Z**2) + noise(X.shape, 1, fwhm=12)
    core, rim = radii < 6, (radii >= 6) & (radii < 8)
    truth = shells(40) * ~(core | rim) + 0.4 * core + 2.2 * rim
    fitted = denoised(truth + 0.2 * noise(X.shape), CUBE)
    assert fitted[rim].mean() - fitted[core].mean() == pytest.approx(1.8, rel=0.05)
    assert rms((fitted - truth)[core | rim]) < 0.2


@pytest.mark.parametrize("sd", [0.03, 0.1])
def test_the_shepp_logan_phantom_beats_the_best_gaussian_by_far(sd):
    truth = np.repeat(1 + shepp_logan_phantom()[::6, ::6, None], 12, axis=2)
    case = with_noise(truth, truth > 0, AFFINE, sd, 0, seed=0)
    assert case.rmse(denoised(case.noisy, case.mask)) < 0.6 * case.rmse(case.best_gaussian()[1])


@pytest.mark.parametrize("lattice", [BY_DIFFERENCES, FINEST])
def test_nothing_crosses_a_border_through_the_network_or_the_solve(lattice):
    own, noisy = (X + 0.5 * Y > 3).ravel(), (shells(40) + 0.2 * noise(X.shape)).ravel()
    meshed = MeshedMask.of(
        voxels_of(CUBE, own.reshape(X.shape), Grid(X.shape, AFFINE)), lattice, True
    )
    adaptation = Adaptation(backend_for(meshed), CUBE.ravel(), noise_of_image(meshed, noisy))
    both = noisy, np.where(own, noisy, 3 - noisy[::-1])
    np.testing.assert_array_equal(*(adaptation.tensors(each)[own] for each in both))
    fits = [adaptation.fit(each) for each in both]
    first, second = (fit.system.fitted(fit.coefficients[:, None])[own] for fit in fits)
    # With kinks the regions share one iteration, and so the step at which it stops.
    assert rms(first - second) < 0.2 * (1e-4 if lattice.by_differences else 0.02)


def test_missing_values_do_not_reach_the_result():
    missing, noisy = noise(X.shape, 1, fwhm=5) > 1.3, shells(40) + 0.2 * noise(X.shape)
    first, second = (
        denoised(np.where(missing, value, noisy), CUBE, missing_img=image(missing))
        for value in (0.5, 1e6)
    )
    np.testing.assert_array_equal(first, second)


def test_the_run_names_the_weights_and_shows_where_it_smoothed():
    result = nt.denoise(image(4.0 * (X > 0) + noise(X.shape)), image(CUBE))
    assert result.sidecar["steering"]["weights_version"] == WEIGHTS_VERSION
    page = str(result.generate_report())
    assert f"weights version {WEIGHTS_VERSION}" in page
    assert 'id="steering"' in page
    linear = nt.denoise(image(noise(X.shape)), image(CUBE), fwhm=6)
    assert linear.sidecar["steering"] is None
    assert "trained network" not in str(linear.generate_report())


def test_a_hot_organ_in_view_does_not_change_the_brains_error():
    (scan,) = reconstructed(folded_head((96, 96, 80), seed=5), PROTOCOLS["osem"])
    truth, noisy, brain = (
        np.pad(a, [(0, 0), (0, 0), (28, 0)]) for a in (scan.truth, scan.noisy, scan.mask)
    )
    distances = np.linalg.norm(np.indices(truth.shape).T - [24, 24, 12], axis=-1).T
    organ = 50 * ndimage.gaussian_filter(1.0 * (distances < 9), 1.3)
    organ += 0.15 * np.sqrt(organ) * noise(organ.shape, fwhm=4)
    alone, beside = (
        rms((nt.denoise(image(each)).img.get_fdata() - truth)[brain])
        for each in (noisy, noisy + organ)
    )
    assert beside < 1.04 * alone
