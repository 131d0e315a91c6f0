"""Wild voxels are kept out of an adaptive fit, so that they spoil no others, and are put back.

They are never removed: one that is a real lesion after all comes back as it was.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.voxels import Voxels
from neurotpst.runtime.messages import warn
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.frame_fit import FrameFit


class Wild(NamedTuple):
    """The (m,) `places` of a frame's wild voxels, and their `departures` from `levels` nearby."""

    places: Ints
    levels: Floats
    departures: Floats

    @classmethod
    def between(cls, values: Floats, despiked: Floats) -> Self:
        """From the frame's (n,) `values`, and the same without them."""
        places = np.flatnonzero(np.abs(values - despiked) > 0)
        return cls(places, despiked[places], values[places] - despiked[places])

    def taken_from(self, values: Floats) -> Floats:
        """The frame's (n,) `values` without them."""
        despiked = values.copy()
        despiked[self.places] = self.levels
        return despiked

    def warn(self, voxels: Voxels, is_linear: bool) -> None:
        """Name them, if there are any."""
        if not len(self.places):
            return
        furthest = np.flatnonzero(voxels.mask)[self.places[np.abs(self.departures).argmax()]]
        place = voxels.grid.in_words(np.array(np.unravel_index(furthest, voxels.grid.shape)))
        fate = "were left as they are, and kept out of the fit of the others"
        if is_linear:
            fate = "were ignored in judging the noise, but a linear filter spreads them"
        warn(
            f"Some single voxels are wild, far from all their neighbours: {len(self.places):,} in "
            f"all, the furthest near {place}. They {fate}. If they are faults, mark them with "
            "--missing to have them filled in."
        )

    def restored_to(self, fit: FrameFit, atlas: Atlas | None) -> FrameFit:
        """The `fit` of the frame without them, with their departures in its `term`."""
        if not len(self.places):
            return fit
        added, errors = np.zeros(len(fit.fitted), np.float32), fit.errors
        added[self.places] = self.departures
        if errors:
            errors = errors.with_se(np.where(added, fit.noise_sd, errors.se), atlas)
        term = added if fit.term is None else fit.term + added
        return replace(fit, fitted=fit.fitted + added, term=term, errors=errors)
