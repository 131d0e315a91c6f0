import numpy as np
import pytest
from scipy import signal
from volumes import AFFINE, noise

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.noise.bandwidth import Bandwidth


def bandwidth_of(volume):
    voxels = voxels_of(np.ones(volume.shape, bool), None, Grid(volume.shape, AFFINE))
    return Bandwidth.of(voxels, volume.ravel())


def test_white_noise_loses_the_share_of_its_frequencies_that_are_cut():
    lost = bandwidth_of(3 * noise((48,) * 3)).lost(np.array([1, 1.5, 3]))
    np.testing.assert_allclose(lost, [0, 9 * 0.4, 9 * 0.7], rtol=0.05)


@pytest.mark.parametrize("share_missing", [0, 0.15])
def test_only_the_interpolated_axes_are_coarsened_and_by_no_more_than_they_were(share_missing):
    volume = signal.resample(signal.resample(noise((40, 32, 20)), 64, axis=1), 80, axis=2)
    volume[np.random.default_rng(0).random(volume.shape) < share_missing] = np.nan
    x, y, z = bandwidth_of(volume).strides(0.01)
    assert x == 1
    assert 1.5 <= y <= 2
    assert 2.25 <= z <= 4


def test_an_axis_that_is_too_short_to_tell_keeps_its_voxels():
    assert bandwidth_of(noise((48, 48, 12), fwhm=16)).strides(0.01)[2] == 1
