"""The stage that finds the wild voxels of each frame that is fitted."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from neurotpst.mesh.voxels import Voxels
from neurotpst.volume.errors.propagation import Bypass
from neurotpst.volume.frames import Frames
from neurotpst.volume.stages.interface import Stage
from neurotpst.volume.terms import Term, Unfitted
from neurotpst.volume.wild import Wild


@dataclass(frozen=True)
class WildVoxels(Stage):
    """It warns of them. Unless the fit is to stay linear, they `are_set_aside` as a term too."""

    are_set_aside: bool

    def prepare(self, frames: Frames) -> Frames:
        """Return the `frames` with that term."""
        return replace(frames, terms=(*frames.terms, partial(self._term, frames.voxels)))

    def _term(self, voxels: Voxels, image: Unfitted) -> Term | None:
        # The frames of a component have had theirs taken out.
        if image.is_component:
            return None
        wild = Wild.between(image.values, image.despiked)
        wild.warn(voxels, self.are_set_aside)
        if not (self.are_set_aside and len(wild.places)):
            return None
        departures = np.zeros(voxels.count, np.float32)
        departures[wild.places] = wild.departures
        return Term(departures, image.despiked, propagation=Bypass(wild.places))
