"""The adaptive fit: each pass steers the penalty by what the one before it found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.noise.model import NoiseModel
from neurotpst.runtime.messages import progress
from neurotpst.solve.protocol import System, smooth
from neurotpst.volume.adaptive import steering
from neurotpst.volume.amount.width import FWHM_AT_UNIT_PENALTY

# The steered penalties, as multiples of the one that was chosen for the unsteered fit.
_PASSES = (3.4, 2.4)
_PILOT_TOLERANCE = 3e-2
# The SD of the neighbourhood over which bending is averaged: in voxels, in cells, and in
# equivalent FWHMs. The largest counts.
_REACH = (1.3, 0.4, 0.4)
# The guide is softened against its own noise, by this share of the reach.
_GUIDE_BLUR = 0.65


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The map from an image to its steering, given the unsteered `system` and its `penalty`.

    `guide` holds an anatomical image's (n,) values.
    """

    system: System
    meshed: MeshedMask
    observed: Bools
    penalty: float
    noise: NoiseModel
    guide: Floats | None

    @property
    def final_penalty(self) -> float:
        """The penalty that goes with the result of `tensors`."""
        return _PASSES[-1] * self.penalty

    def tensors(self, values: Floats) -> Floats:
        """The (T, 3, 3) steering for the last pass over the (n,) `values`."""
        progress("Adapting to edges")
        tensors = self._steering(self.system, values, self.penalty)
        for factor in _PASSES[:-1]:
            tensors = self._steering(self.system.steered(tensors), values, factor * self.penalty)
        return tensors

    def fit(self, values: Floats) -> Floats:
        """The whole adaptive estimator, loosely converged."""
        system = self.system.steered(self.tensors(values))
        return smooth(system, values[:, None], self.final_penalty, _PILOT_TOLERANCE)[:, 0]

    def _steering(self, system: System, values: Floats, penalty: float) -> Floats:
        pilot = smooth(system, values[:, None], penalty, _PILOT_TOLERANCE)[:, 0]
        bends = steering.bending(self.meshed, pilot, self.observed, self.noise.sd, self._reach)
        if self._guide_bends is not None:
            # Added, so that a lesion which the guide lacks still lowers the penalty.
            bends = (bends + self._guide_bends) / 2
        return steering.tensors(bends)

    @property
    def _reach(self) -> float:
        edge = self.meshed.voxel_edge
        lengths = (
            edge,
            self.meshed.cell_edge,
            FWHM_AT_UNIT_PENALTY * edge * (self.penalty / edge) ** 0.25,
        )
        return float(np.multiply(_REACH, lengths).max())

    @cached_property
    def _guide_bends(self) -> Floats | None:
        if self.guide is None:
            return None
        meshed, standard = self.meshed, (self.guide - self.guide.mean()) / self.guide.std()
        sds = _GUIDE_BLUR * self._reach / meshed.grid.voxel_size
        softened = meshed.blurred(standard, sds) / meshed.blurred(np.ones(len(standard)), sds)
        return steering.bending(meshed, softened, np.ones(len(softened), bool), None, self._reach)
