"""Values on larger voxels and back, against what interpolation must give."""

import numpy as np
import pytest
from scipy import ndimage
from volumes import AFFINE, ball, centred, noise, rms

from neurotpst.mesh.coarsening import Coarsening
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of

MASK, (X, Y, Z) = ball(45), centred(45)
STRIDES = [(2, 2, 2), (1.5, 2.75, 1), (1, 1, 4)]
WAVE = np.cos(X / 4 + Y / 5) * np.sin(Z / 7)


def grids(strides, labels=None, mask=MASK):
    return Coarsening(voxels_of(mask, labels, Grid(mask.shape, AFFINE)), np.array(strides, float))


@pytest.mark.parametrize("strides", STRIDES)
def test_coarse_values_are_the_images_at_the_coarse_voxels_places(strides):
    own = grids(strides)
    x, y, z = (own.coarse.grid.to_world(np.argwhere(own.coarse.mask)) / 2 - 22).T
    misses = own.restricted(WAVE[MASK]) - np.cos(x / 4 + y / 5) * np.sin(z / 7)
    assert rms(misses[x * x + y * y + z * z < 14**2]) < 0.01
    np.testing.assert_allclose(own.coarse.grid.voxel_size, 2 * np.array(strides))


@pytest.mark.parametrize("strides", STRIDES)
def test_a_slow_wave_comes_back_up_to_the_masks_edge(strides):
    own = grids(strides)
    misses = own.interpolated(own.restricted(WAVE[MASK])) - WAVE[MASK]
    assert rms(misses) < 0.02
    assert rms(misses[~ndimage.binary_erosion(MASK)[MASK]]) < 0.05


def test_a_wave_that_the_coarse_voxels_cannot_hold_is_not_folded_into_them():
    assert rms(grids((2, 2, 2)).restricted(np.cos(2.6 * X)[MASK])) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_nothing_crosses_a_labels_border(seed):
    labels = np.digitize(noise(MASK.shape, seed, fwhm=14), [-0.5, 0, 0.1, 1])
    own, values = grids((2, 2.5, 1.5), labels), 100.0 * labels[MASK]
    back = own.interpolated(own.restricted(values))
    assert own.reached.mean() > 0.9
    np.testing.assert_allclose(back[own.reached], values[own.reached], atol=1e-3)


def test_a_coarse_voxel_is_missing_only_where_all_of_it_is():
    own, is_missing = grids((2, 2, 2)), (noise(MASK.shape) > 1) | (abs(X - 3) < 4)
    coarse = own.restricted(np.where(is_missing, np.nan, WAVE)[MASK])
    n_known = np.bincount(own.nearest, ~is_missing[MASK])
    np.testing.assert_array_equal(np.isnan(coarse), n_known == 0)
    assert rms((coarse - own.restricted(WAVE[MASK]))[n_known > 0]) < 0.05
