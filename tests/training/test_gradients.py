"""Training's solvers against the package's, and their gradients against central differences."""

import numpy as np
import pytest
from volumes import ball, noise, random_tensors, shells

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import Lattice, MeshedMask
from neurotpst.solve.differences.conjugate import Equations
from neurotpst.solve.differences.stencil import Stencil
from training.steering.examples import LEAST_ERROR
from training.steering.through_kinks import through_kinks

MASK, TRUTH = ball(12), 5 * shells(12)
NOISY, KNOWN = TRUTH + noise(MASK.shape), noise(MASK.shape, 1) > -1.5
WEIGHTS = 1 + (noise(MASK.shape, 2) > 0) * 2.0
TENSORS = random_tensors(np.random.default_rng(0), MASK.sum()) / 2


def by_differences(tensors, sharpening=0.0):
    torch = pytest.importorskip("torch", reason="needs the extra `train`")
    from training.steering.through_differences import through_differences

    given = torch.zeros(1, 6, *MASK.shape, dtype=torch.float64)
    given[0, :, MASK] = torch.from_numpy(tensors.T).double()
    volumes = [torch.tensor(1.0 * v * MASK)[None] for v in (MASK, KNOWN, NOISY, TRUTH, WEIGHTS)]
    with torch.compiler.set_stance("force_eager"):
        stand_in, losses = through_differences(
            given.requires_grad_(), volumes, torch.tensor([sharpening]), 150
        )
    return losses.item(), torch.autograd.grad(stand_in, given)[0][0, :, MASK].T.numpy()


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


def test_trainings_differences_give_the_packages_fit():
    stencil = Stencil(MASK)
    fit = Equations(stencil, KNOWN[MASK], TENSORS, 1.0).fit(NOISY[MASK], 1e-6)[stencil.places]
    error = np.average((fit - TRUTH[MASK]) ** 2, weights=WEIGHTS[MASK]) + LEAST_ERROR
    assert by_differences(TENSORS)[0] == pytest.approx(np.log(error), abs=0.005)
