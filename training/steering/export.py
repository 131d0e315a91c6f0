"""What the trained steering gives in PyTorch, for the test that holds the package to it."""

from collections.abc import Mapping

import numpy as np
import torch

from neurotpst.volume.steering.view import N_BANDS
from training.scans.anatomy import field
from training.steering.network import N_FACTS, tensors_at


def trained_outputs(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Random maps in a ragged mask, and the tensors that each decoder gives for them."""
    weights = {name: torch.from_numpy(each).float() for name, each in arrays.items()}
    rng = np.random.default_rng(0)
    inside = field(rng, (13, 11, 10), 2) > -0.3
    bands = [field(rng, inside.shape, sd)[inside] for sd in np.linspace(0, 1.5, N_BANDS)]
    maps = np.column_stack([*bands, np.ones(len(bands[0])), 0.2 * abs(bands[-1])])
    inputs = {
        "inside": inside,
        "maps": maps.astype(np.float16),
        "facts": rng.normal(0, 0.3, N_FACTS).astype(np.float32),
    }
    forms = "differences", "kinks"
    return inputs | {form: tensors_at(weights, **inputs, form=form).numpy() for form in forms}
