"""Standard errors of a volume's fit, linear or adaptive."""

from collections.abc import Callable

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.bootstrap import spread
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress, warn
from neurotpst.volume.adaptive.adaptation import Adaptation
from neurotpst.volume.atlas import Atlas

_ADAPTIVE_DRAWS = 4
# The SD, in voxels, over which those few draws are pooled.
_POOLING = 2.0


def standard_error(
    smooth: Callable[[Floats], Floats],
    adaptation: Adaptation | None,
    fitted: Floats,
    noise: NoiseModel,
    n_draws: int,
    rng: np.random.Generator,
    atlas: Atlas | None = None,
) -> tuple[Floats, Floats | None]:
    """The (n,) float32 bootstrap SE, and from the same draws that of the `atlas`'s (r,) means.

    `smooth` is the last pass, with its steering held fixed.
    """
    if not noise.trusted:
        warn(
            "This image's detail hides its noise, so the standard errors may be far off. Give "
            "--replicate if there is a second measurement."
        )

    def draw(rng: np.random.Generator) -> Floats:
        return noise.sd * noise.draw(rng)

    def with_means(draws: Floats) -> Floats:
        smoothed = smooth(draws)
        return smoothed if atlas is None else np.vstack([smoothed, atlas.means(smoothed)])

    fixed, regional = np.split(spread(with_means, draw, n_draws, rng), [len(fitted)])
    se = fixed
    if adaptation is not None:
        draws = np.column_stack([draw(rng) for _ in range(min(n_draws, _ADAPTIVE_DRAWS))])
        se = se * _cost_of_adapting(smooth, adaptation, fitted, draws)
    return se.astype(np.float32), atlas.widened(regional, fixed, se) if atlas else None


def _cost_of_adapting(
    smooth: Callable[[Floats], Floats], adaptation: Adaptation, fitted: Floats, draws: Floats
) -> Floats:
    """How much more the fit varies when the steering follows the noise too.

    Both estimators see the same draws, so their ratio is steady where neither spread would be.
    """
    adapted = np.empty_like(draws)
    for done, noise in enumerate(draws.T):
        adapted[:, done] = adaptation.rough_fit(fitted + noise)
        progress("Bootstrapping the adaptation", done + 1, draws.shape[1])
    free, fixed = adapted.var(axis=1), smooth(draws).var(axis=1)
    if not fixed.any():
        return np.ones(len(fitted))
    meshed = adaptation.smoother.meshed
    free, fixed = (
        meshed.blurred(v / fixed.mean(), _POOLING * meshed.strides) for v in (free, fixed)
    )
    return np.asarray(np.sqrt((free + 1e-6) / (fixed + 1e-6)))
