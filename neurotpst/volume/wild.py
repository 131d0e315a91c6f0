"""Wild voxels are kept out of an adaptive fit, so that they spoil no others, and are put back.

They are never removed: one that is a real lesion after all comes back as it was.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.outliers import despiked
from neurotpst.runtime.messages import warn
from neurotpst.volume.errors.propagation import Bypass
from neurotpst.volume.fits import Change
from neurotpst.volume.frames import Evidence, Frames


class Wild(NamedTuple):
    """The (m,) `places` of an image's wild voxels, and their `departures` from `levels` nearby."""

    places: Ints
    levels: Floats
    departures: Floats

    @classmethod
    def between(cls, values: Floats, despiked: Floats) -> Self:
        """Return those of an image's (n,) `values`, from the same without them."""
        places = np.flatnonzero((values != despiked) & ~np.isnan(values))
        return cls(places, despiked[places], values[places] - despiked[places])

    def taken_from(self, values: Floats) -> Floats:
        """Return the image's (n,) `values` without them."""
        if not len(self.places):
            return values
        rest = values.copy()
        rest[self.places] = self.levels
        return rest

    def restored_to(self, fitted: Floats) -> Change | None:
        """Return the change that adds them to the (n,) `fitted` values, if there are any."""
        if not len(self.places):
            return None
        restored = fitted.copy()
        restored[self.places] += self.departures.astype(np.float32)
        return Change(restored, Bypass(self.places))

    def warn(self, voxels: Voxels, are_set_aside: bool = True) -> None:
        """Name them, if there are any."""
        if not len(self.places):
            return
        furthest = np.flatnonzero(voxels.mask)[self.places[np.abs(self.departures).argmax()]]
        place = voxels.grid.in_words(np.array(np.unravel_index(furthest, voxels.grid.shape)))
        fate = "were ignored in judging the noise, but a linear filter spreads them"
        if are_set_aside:
            fate = "were left as they are, and kept out of the fit of the others"
        warn(
            f"Some single voxels are wild, far from all their neighbours: {len(self.places):,} in "
            f"all, the furthest near {place}. They {fate}. If they are faults, mark them with "
            "--missing to have them filled in."
        )


def without_wild(frames: Frames) -> tuple[Frames, list[Wild]]:
    """Set the wild voxels of all `frames` aside, before a mixture of voxels or frames hides them.

    Returns
    -------
    The frames and their replicates without them, and each frame's own, to be put back.
    """
    voxels = frames.voxels
    wild = [Wild.between(values, despiked(voxels, values)) for values, _ in frames.read()]
    max(wild, key=lambda of_frame: len(of_frame.places)).warn(voxels)

    def read() -> Iterator[tuple[Floats, Evidence]]:
        for of_frame, (values, evidence) in zip(wild, frames.read(), strict=True):
            yield of_frame.taken_from(values), evidence.with_images(partial(despiked, voxels))

    return replace(frames, read=read), wild
