"""Frames that were computed from others, and so carry no noise of their own.

Examples are the mean of two neighbours in place of a frame that moved, and a diffusion scan's trace
image. Left in a joint fit, such a frame makes the noise that it shares look like signal. So it is
taken out, and computed again from the fitted frames.
"""

from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Bools, Floats

# What other frames cannot predict of a derived one has under this share of the variance of their
# noise. For a measured frame the share is over 1.
_MAX_NOISE_SHARE = 0.1
# Up to this share of a frame's fine detail may be the rounding of stored values.
_ROUNDING = 1e-4
_RIDGE = 1e-7


class Derivation(NamedTuple):
    """Which frames are `derived`, and the (derived, other) `weights` that give them."""

    derived: Bools
    weights: Floats


def find_derived(detail_covariance: Floats, units: Floats) -> Derivation:
    """Find them from the covariance of the fine detail of frames that were divided by `units`."""
    covariance = detail_covariance + np.diag(_RIDGE * np.diag(detail_covariance) + 1e-30)
    derived = np.zeros(len(units), bool)
    while len(rest := np.flatnonzero(~derived)) > 2:
        if (frame := _most_derived(covariance[np.ix_(rest, rest)], units[rest])) is None:
            break
        derived[rest[frame]] = True
    rows = covariance[~derived]
    return Derivation(derived, np.linalg.solve(rows[:, ~derived], rows[:, derived]).T)


def _most_derived(covariance: Floats, units: Floats) -> int | None:
    """Each frame of a relation follows from the others. The quietest is the computed one."""
    precision = np.linalg.inv(covariance)
    diagonal = np.diag(precision)
    unpredicted = 1 / diagonal
    weights = precision / diagonal[:, None]
    np.fill_diagonal(weights, 0)
    # Row k: what cannot be predicted of each frame once frame k is left out.
    without = 1 / np.maximum(diagonal - weights * precision, 1 / np.diag(covariance))
    inherited = np.sum(weights**2 * without, axis=1)
    sizes = unpredicted * units**2
    is_quiet = sizes < _MAX_NOISE_SHARE * np.median(without * units**2, axis=1)
    candidates = is_quiet & (unpredicted < _MAX_NOISE_SHARE * inherited)
    candidates |= unpredicted < _ROUNDING * np.diag(covariance)
    return int(np.where(candidates, sizes, np.inf).argmin()) if candidates.any() else None
