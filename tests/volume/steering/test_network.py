from importlib import resources
from pathlib import Path

import numpy as np
import pytest
from volumes import AFFINE, noise, shells

from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.noise.measure import noise_of_image
from neurotpst.solve.differences.stencil import ENTRIES
from neurotpst.volume.steering import convolution, tensors
from neurotpst.volume.steering.convolution import Resolution
from neurotpst.volume.steering.network import SteeringNetwork, shipped_weights


def test_it_gives_what_the_trained_network_gave_in_pytorch():
    """The stored values are from PyTorch's convolutions, and weights that were not yet rounded."""
    stored = np.load(Path(__file__).with_name("trained_outputs.npz"))
    network, level = (
        SteeringNetwork(shipped_weights(), stored["facts"]),
        Resolution(stored["inside"]),
    )
    maps = np.pad(stored["maps"].astype(np.float32), [(1, 0), (0, 0)])
    for form in ("differences", "kinks"):
        found = network.tensors(level, network.features(level, maps), form)
        traces = stored[form][:, :3].sum(axis=1, keepdims=True)
        np.testing.assert_allclose(found / traces, stored[form] / traces, atol=0.02)


def test_the_weights_are_small_and_hold_only_numbers():
    file = resources.files("neurotpst.volume.steering") / "weights.npz"
    assert len(file.read_bytes()) < 2e6
    assert all(np.isfinite(array).all() for array in np.load(file, allow_pickle=False).values())


@pytest.mark.parametrize("strides", [(1, 1, 1), (2, 2, 1)])
def test_parts_give_the_same_positive_tensors_as_the_whole(strides, monkeypatch):
    shape = (150, 14, 13)
    voxels = voxels_of(noise(shape, 1, fwhm=8) > -1, None, Grid(shape, AFFINE))
    values = (shells(150)[:, 60:74, 60:73] + 0.2 * noise(shape))[voxels.mask]
    asked = voxels, values, noise_of_image(voxels, values), np.array(strides), "differences"
    whole = tensors.steer(*asked)
    assert np.linalg.eigvalsh(whole[:, ENTRIES]).min() > -1e-5
    monkeypatch.setattr(convolution, "_VOXELS_IN_A_PART", 200)
    np.testing.assert_allclose(tensors.steer(*asked), whole, atol=1e-3)
