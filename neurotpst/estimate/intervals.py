"""Pointwise intervals of a direct fit, for the true function or for a new observation.

With A = BᵀWB + λP, let h(x) = b(x)ᵀA⁻¹b(x). Under noise of variance 1, h is the fit's mean squared
error if the function is as rough as the penalty supposes (Wahba, 1983; Nychka, 1988). Of that,
v = h + λ dh/dλ is variance, which follows the local noise, and the rest is the squared bias.
"""

import numpy as np
from scipy import special

from neurotpst.arrays import Floats
from neurotpst.estimate.sample import Sample
from neurotpst.estimate.standard_errors import STEP, corrected_residuals
from neurotpst.solve.direct.system import DirectSystem

# The noise's variance is found at up to this many of the points, from so many neighbours, or all.
_N_ANCHORS = 3000
_NEIGHBOURS = (32, 64, 128, 256, 512, 1024)


def half_widths(
    system: DirectSystem, sample: Sample, penalty: float, targets: Floats, level: float, new: bool
) -> Floats:
    """Return the (m, k) half-widths at (m, 3) `targets`, which are NaN outside the mesh."""
    located = system.space.mesh.locate(targets)
    used = system.weights > 0
    error, nudged = (system.posterior_variance(penalty * f, located) for f in (1, 1 + STEP))
    variance = np.clip(error + (nudged - error) / STEP, 0, np.maximum(error, 0))
    squares = corrected_residuals(system, sample.columns, penalty)[used] ** 2
    points = sample.points[used]
    weights = sample.weights[used]
    columns = []
    targets = np.where(np.isnan(error)[:, None], points[0], targets)
    for of_response in squares.T:
        local, count = _local_variance(points, weights * of_response, targets)
        total = local * variance + np.mean(weights * of_response) * np.maximum(error - variance, 0)
        if new:
            # A new observation is taken to have the weight of those around it.
            total += (
                _local_variance(points, of_response, targets)[0]
                if np.ptp(weights)
                else local / weights[0]
            )
        # For the function, too high and too low a local variance even out in the bias's share.
        columns.append(
            special.stdtrit(count if new else len(of_response), (1 + level) / 2) * np.sqrt(total)
        )
    return np.transpose(columns)


def _local_variance(points: Floats, squares: Floats, targets: Floats) -> tuple[Floats, int]:
    """Return the mean of the `squares` near each target, and of how many it is.

    The number is the one that best predicts each square from the others, by a normal likelihood.
    """
    from scipy.spatial import KDTree

    overall = squares.mean()
    counts = [k for k in _NEIGHBOURS if 2 * k < len(points)]
    if not (counts and overall):
        return np.full(len(targets), overall), len(points)
    order = np.lexsort(points.T)
    anchors = order[:: -(-len(points) // _N_ANCHORS)]
    neighbours = KDTree(points).query(points[anchors], counts[-1] + 1)[1]
    is_other = neighbours != anchors[:, None]
    sums = np.cumsum(squares[neighbours] * is_other, axis=1)
    numbers = np.cumsum(is_other, axis=1)
    means = {k: sums[:, k] / numbers[:, k] + 1e-12 * overall for k in counts}
    means[len(points)] = np.full(len(anchors), overall)
    best = min(means, key=lambda k: np.sum(np.log(means[k]) + squares[anchors] / means[k]))
    return means[best][KDTree(points[anchors]).query(targets)[1]], best
