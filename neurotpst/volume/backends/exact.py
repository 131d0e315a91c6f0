"""The paper's exactly smooth spline, and soft ones of high degree, solved directly."""

import math
from functools import partial
from typing import cast

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.penalty import search_penalty
from neurotpst.runtime.messages import progress
from neurotpst.solve.direct.system import DirectSystem
from neurotpst.volume.backends.interface import Backend, PenaltySearch


class Exact(Backend):
    """A factorisation gives exact traces, and cannot be steered or tiled."""

    def exact_search(self, observed: Bools) -> PenaltySearch:
        """Return the paper's search for the penalty."""
        return partial(search_penalty, cast("DirectSystem", self.system(observed)))

    def edf(self, observed: Bools, penalty: float, probed: Floats) -> float:
        """Return the hat matrix's trace."""
        return cast("DirectSystem", self.system(observed)).edf(penalty)

    def _new_system(self, observed: Bools) -> DirectSystem:
        progress("Setting up the spline")
        spline = self.meshed.mesh, self.form.degree, self.form.smoothness
        return DirectSystem(*spline, self.meshed.located, observed * 1.0)

    def _bytes_of_a_system(self) -> float:
        """Not known beforehand, so frames take turns."""
        return math.inf
