from importlib import resources

import numpy as np
import pytest
from volumes import AFFINE, noise, shells

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.noise import bins, separation
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.dependence import dependence
from neurotpst.noise.separation import separate
from neurotpst.noise.spectrum import Fourier

SHAPE = (48,) * 3
VOXELS = voxels_of(np.ones(SHAPE, bool), None, Grid(SHAPE, AFFINE))
# Those that compare a frequency with the lower band: its energy, its direction and its phase.
ACROSS_BANDS = [0, 5, 6]


def mean_statistics(volume):
    found = dependence(Curvature(VOXELS, volume.ravel()))
    return np.average(found, axis=(0, 1, 2), weights=bins.VOLUMES)[ACROSS_BANDS]


@pytest.mark.parametrize("fwhm", [0, 3, (4, 4, 0)])
def test_the_frequencies_of_gaussian_noise_are_independent(fwhm):
    np.testing.assert_allclose(mean_statistics(noise(SHAPE, fwhm=fwhm)), 0, atol=0.005)


def test_those_of_edges_are_not():
    assert np.all(abs(mean_statistics(np.sign(noise(SHAPE, fwhm=16)))) > 0.02)


def test_the_bins_hold_a_spectrums_variance():
    white = Fourier(SHAPE).white()
    spectrum = white.with_power(1 + np.cos(2 * np.pi * white.frequencies(np.ones(3))[0]) / 2)
    held = np.vdot(np.exp(bins.binned_logs(spectrum)[0]), bins.VOLUMES)
    assert held == pytest.approx(spectrum.variance, rel=0.01)


def test_the_sign_of_the_image_does_not_matter():
    volume = np.exp(shells(48)) + 0.3 * noise(SHAPE, fwhm=3)
    one, other = (separate(Curvature(VOXELS, s * volume.ravel()), np.ones(3)) for s in (1, -1))
    np.testing.assert_allclose(one.noise.power, other.noise.power, rtol=1e-2)


def test_a_floor_that_is_taken_for_the_noise_is_exposed_by_the_coarser_grid(monkeypatch):
    curvature = Curvature(VOXELS, (noise(SHAPE, fwhm=6) + 0.05 * noise(SHAPE, 1)).ravel())
    right, read = separate(curvature, np.ones(3)), separation._read

    def fooled(own, voxel_size):
        reading = read(own, voxel_size)
        if own is not curvature:
            return reading
        floor = reading.log_power[-1, -1, -1] - reading.log_power
        return reading._replace(log_shares=np.minimum(floor, 0), uncertainty=0.1)

    monkeypatch.setattr(separation, "_read", fooled)
    assert right.uncertainty < 0.2 < separate(curvature, np.ones(3)).uncertainty


def test_the_weights_are_small_and_hold_only_numbers():
    file = resources.files("neurotpst.noise") / "weights.npz"
    assert len(file.read_bytes()) < 1e6
    assert all(np.isfinite(array).all() for array in np.load(file, allow_pickle=False).values())
