"""Standard errors of a volume's fit, linear or adaptive."""

from collections.abc import Callable

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.bootstrap import spread
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress, warn
from neurotpst.solve.iterative.system import BATCH
from neurotpst.volume.adaptive.adaptation import Adapted
from neurotpst.volume.atlas import Atlas

_ADAPTIVE_DRAWS = 4
# The SD, in voxels, over which those few draws are pooled.
_POOLING = 2.0


def standard_error(
    smooth: Callable[[Floats], Floats],
    adapted: Adapted | None,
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
        return np.multiply(noise.sd, noise.draw(rng), dtype=np.float32)

    def with_means(draws: Floats) -> Floats:
        smoothed = smooth(draws)
        return smoothed if atlas is None else np.vstack([smoothed, atlas.means(smoothed)])

    # Differences are solved a column at a time, so a wide batch would only take memory.
    is_narrow = adapted and adapted.adaptation.smoother.meshed.by_differences
    spreads = spread(with_means, draw, n_draws, rng, _ADAPTIVE_DRAWS if is_narrow else BATCH)
    fixed, regional = np.split(spreads, [len(fitted)])
    se = fixed
    if adapted is not None:
        draws = np.column_stack([draw(rng) for _ in range(min(n_draws, _ADAPTIVE_DRAWS))])
        se = se * _cost_of_adapting(adapted, fitted, draws)
    return se.astype(np.float32), atlas.widened(regional, fixed, se) if atlas else None


def _cost_of_adapting(adapted: Adapted, fitted: Floats, draws: Floats) -> Floats:
    """How much more the fit varies when the steering follows the noise too.

    Both estimators see the same draws, so their ratio is steady where neither spread would be.
    """
    anew = np.empty(draws.shape)
    for done, noise in enumerate(draws.T):
        anew[:, done] = adapted.afresh(fitted, noise)
        progress("Bootstrapping the adaptation", done + 1, draws.shape[1])
    free, fixed = (each.var(axis=1, dtype=float) for each in (anew, adapted.of_noise(draws)))
    if not fixed.any():
        return np.ones(len(fitted))
    meshed = adapted.adaptation.smoother.meshed
    free, fixed = (
        meshed.blurred(v / fixed.mean(), _POOLING * meshed.strides) for v in (free, fixed)
    )
    return np.asarray(np.sqrt((free + 1e-6) / (fixed + 1e-6)))
