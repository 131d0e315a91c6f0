"""What every choice of a penalty shares: its criterion, and the curve that it was chosen from."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from neurotpst.arrays import Floats

Criterion = Callable[[float], float]

N_FOLDS = 5


@dataclass(frozen=True, eq=False)
class PenaltyChoice:
    """The `penalty` that `criterion` chose, and its `scores` at the ascending `penalties`."""

    penalty: float
    criterion: str
    penalties: Floats
    scores: Floats


def gcv_score(squares: float, n_points: int, edf: float) -> float:
    """n·SSE / (n − edf)². With under one degree of freedom left, both of those vanish."""
    return n_points * squares / (n_points - edf) ** 2 if n_points - edf >= 0.5 else math.inf
