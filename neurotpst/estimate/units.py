"""A cloud whose axes may be in different units, which a penalty on bending would not forgive."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.runtime.messages import note

if TYPE_CHECKING:
    from neurotpst.estimate.tpst import TPST

# Up to this ratio of the axes' spreads, evening them out gains too little to be worth a second fit.
_MOST_UNEVEN = 5


def fit_in_best_units(fit: Callable[[Floats], "TPST"], points: Floats) -> "TPST":
    """Fit the (n, 3) `points` as they are, and if their axes' spreads differ much, evened out too.

    `fit` gives the model of the points times (3,) scales. The one with the lower GCV score is
    returned, for points in their own units.
    """
    spreads = points.std(axis=0)
    plain = fit(np.ones(3))
    if spreads.max() <= _MOST_UNEVEN * spreads.min():
        return plain
    scales = np.median(spreads) / spreads
    evened = fit(scales)
    if not evened._log_gcv < plain._log_gcv:
        return plain
    factors = ", ".join(f"{scale:.3g}" for scale in scales)
    note(
        f"The axes seem to have different units. The fit is better with x, y and z times "
        f"{factors}, so its penalty was taken there. Results are in the points' own units."
    )
    return evened._unscaled(scales)
