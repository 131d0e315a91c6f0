import numpy as np
import pytest
from scipy import fft
from volumes import AFFINE, ball, image, noise, waves

import neurotpst as nt
from neurotpst.arrays import rms
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import FINEST, MeshedMask
from neurotpst.solve.protocol import smooth
from neurotpst.volume.amount.spectral import Waves
from neurotpst.volume.backends.choice import backend_for

MASK = ball(44)
NOISY = waves(44) + 0.2 * noise(MASK.shape)


def run(volume=NOISY, mask=MASK, **settings):
    return nt.denoise(image(volume), image(mask), **settings)


def on_the_finest_lattice(values, penalty, affine=AFFINE):
    meshed = MeshedMask.of(voxels_of(MASK, None, Grid(MASK.shape, affine)), FINEST, True)
    system = backend_for(meshed).system(np.ones(len(values), bool))
    return meshed, smooth(system, values, penalty)


@pytest.mark.parametrize("penalty", [60, 600])
def test_a_penalty_names_the_same_filter_on_coarser_cells(penalty):
    result = run(penalty=penalty)
    assert min(result.sidecar["mesh"]["cell_size_mm"]) >= 6
    _, fine = on_the_finest_lattice(NOISY[MASK][:, None], penalty)
    assert rms(result.img.get_fdata()[MASK] - fine[:, 0]) < 0.07 * rms(NOISY[MASK] - fine[:, 0])


@pytest.mark.parametrize("settings", [{"fwhm": 16}, {"fwhm": 12.7}, {"adaptive": False}])
def test_the_sidecars_penalty_repeats_a_linear_fit(settings):
    first = run(**settings)
    again = run(penalty=first.sidecar["penalty"])
    assert again.sidecar["mesh"] == first.sidecar["mesh"]
    np.testing.assert_allclose(again.img.get_fdata(), first.img.get_fdata(), atol=1e-5)
    if "fwhm" in settings:
        assert first.sidecar["equivalent_fwhm_mm"] == pytest.approx(settings["fwhm"], rel=0.05)


def test_coarse_cells_do_not_leak_across_a_gap():
    mask = MASK & (np.indices(MASK.shape)[0] != 21)
    sides = 10.0 * (np.indices(MASK.shape)[0] > 21)
    result = run(sides + noise(MASK.shape), mask, cell_size=8)
    misses = result.img.get_fdata() - sides
    # A leak would move the two faces by several units. Single voxels at the rim keep their noise.
    assert max(abs(misses[face][mask[face]].mean()) for face in (20, 22)) < 0.1
    assert rms(misses[mask]) < 0.15


def test_thick_slices_are_not_blurred_into_each_other():
    shape, affine = (48, 48, 12), np.diag([1, 1, 6, 1.0])
    x, y, z = np.indices(shape) * np.reshape([1, 1, 6], (3, 1, 1, 1))
    truth = np.sin(x / 3) * np.cos(y / 3.5) + np.cos(z / 3)
    result = nt.denoise(image(truth + 0.2 * noise(shape), affine), image(np.ones(shape), affine))
    # Each slice is a layer of domain points, so it can have any values of its own.
    assert result.sidecar["mesh"]["cell_size_mm"][2] == 12
    assert rms(result.img.get_fdata() - truth) < 0.11


@pytest.mark.parametrize("penalty", [0.02, 0.5])
def test_the_spectral_model_gives_the_residuals_of_real_solves(penalty):
    radii = np.linalg.norm(np.meshgrid(*[fft.fftfreq(44)] * 3), axis=0)
    bands, white = np.array([0.07, 0.14, 0.25, 0.4]), fft.fftn(noise(MASK.shape))
    columns = np.column_stack(
        [fft.ifftn(white * (abs(radii - f) < 0.012)).real[MASK] for f in bands]
    )
    meshed, fitted = on_the_finest_lattice(columns, penalty, np.eye(4))
    model = Waves(np.outer(np.full(3, 3**-0.5), bands), np.ones(3), meshed.surface_share)
    measured = np.sum((columns - fitted) ** 2, axis=0) / np.sum(columns**2, axis=0)
    # Cp adds up the waves' residuals, so a thousandth of a wave's power does not count.
    np.testing.assert_allclose(model.removed(penalty)[1], measured, rtol=0.1, atol=1e-3)
