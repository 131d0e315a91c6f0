"""What the guide adds to the standard errors: its weights follow the noise a little."""

from collections.abc import Callable

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress
from neurotpst.volume.guide.model import Guide

_DRAWS = 8
# The SD, in voxels, over which those few draws are pooled.
_POOLING = 1.5


def cost_of_guiding(
    guide: Guide,
    smooth: Callable[[Floats], Floats],
    fitted: Floats,
    noise: NoiseModel,
    rng: np.random.Generator,
) -> Floats:
    """The (n,) SD of the term plus the linear `smooth`, over that of the `smooth` alone."""
    draws, terms = np.empty((2, len(fitted), _DRAWS))
    for done in range(_DRAWS):
        progress("Bootstrapping the guide", done, _DRAWS)
        draws[:, done] = noise.sd * noise.draw(rng)
        terms[:, done] = guide.term(fitted + draws[:, done]).values
    terms -= terms.mean(axis=1, keepdims=True)
    alone = smooth(draws)
    free, fixed = (alone + terms - smooth(terms)).var(axis=1), alone.var(axis=1)
    if not fixed.any():
        return np.ones(len(fitted), np.float32)
    free, fixed = (guide.voxels.blurred(v / fixed.mean(), _POOLING) for v in (free, fixed))
    return np.asarray(np.sqrt((free + 1e-6) / (fixed + 1e-6)))
