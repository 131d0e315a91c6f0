"""Training's steering network against the package's."""

import numpy as np
import pytest

from neurotpst.volume.steering.convolution import Resolution
from neurotpst.volume.steering.network import SteeringNetwork, shipped_weights


@pytest.mark.parametrize("form", ["differences", "kinks"])
def test_both_give_the_same_tensors(form):
    pytest.importorskip("torch", reason="needs the extra `train`")
    from training.steering.export import trained_outputs

    given = trained_outputs(shipped_weights())
    network, level = SteeringNetwork(shipped_weights(), given["facts"]), Resolution(given["inside"])
    maps = np.pad(given["maps"].astype(np.float32), [(1, 0), (0, 0)])
    found = network.tensors(level, network.features(level, maps), form)
    traces = given[form][:, :3].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found / traces, given[form] / traces, atol=1e-3)
