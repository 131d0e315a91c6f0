"""The gradients through the package's solvers, against central differences."""

import numpy as np
import pytest
from volumes import ball, noise, random_tensors, shells

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import Lattice, MeshedMask
from training.steering.through_differences import through_differences
from training.steering.through_kinks import through_kinks

MASK, TRUTH = ball(12), 5 * shells(12)
NOISY, KNOWN = TRUTH + noise(MASK.shape), noise(MASK.shape, 1) > -1.5
WEIGHTS = 1 + (noise(MASK.shape, 2) > 0) * 2.0
TENSORS = random_tensors(np.random.default_rng(0), MASK.sum()) / 2


def by_differences(tensors, sharpening=0.0):
    targets = tuple(np.float32(each[MASK]) for each in (NOISY, TRUTH, WEIGHTS))
    return through_differences(MASK, KNOWN[MASK], targets, np.float32(tensors), sharpening, 1e-5)


def sharpened(tensors):
    return by_differences(tensors, 0.7)


def by_kinks(tensors):
    voxels = voxels_of(MASK, None, Grid(MASK.shape, np.diag([1, 1.5, 2.5, 1])))
    meshed = MeshedMask.of(voxels, Lattice(np.array([4.0, 4, 2])), soft=True)
    targets = NOISY[MASK], TRUTH[MASK], WEIGHTS[MASK]
    return through_kinks(meshed, KNOWN[MASK], targets, tensors, 1e-5)


@pytest.mark.parametrize("loss", [by_differences, sharpened, by_kinks])
@pytest.mark.parametrize("entry", range(6))
def test_the_gradient_through_the_solve(loss, entry):
    slopes = loss(TENSORS)[1]
    step = np.zeros_like(TENSORS)
    step[:, entry] = 0.01 * np.sign(slopes[:, entry]) * TENSORS[:, :3].min(axis=1)
    change = (loss(TENSORS + step)[0] - loss(TENSORS - step)[0]) / 2
    assert np.sum(slopes * step) == pytest.approx(change, rel=0.02)
