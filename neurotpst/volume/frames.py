"""What the estimator on voxels is given: the frames, and what is known of them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from neurotpst.arrays import Floats, mean_volume
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.model import NoiseModel
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.terms import FindTerm

# For each frame: a key that it shares with its repeats, and +1 for a control, −1 for a label or 0.
Design = Sequence[tuple[Hashable, int]]


class Evidence(NamedTuple):
    """What tells a frame's noise besides the frame: an (n,) `replicate`, or its (n,) stated `sd`.

    A component of a series comes with its whole `model`. A mean of frames comes with an (n,)
    `difference` of them, which is as noisy.
    """

    replicate: Floats | None = None
    sd: Floats | None = None
    model: NoiseModel | None = None
    difference: Floats | None = None

    def with_images(self, change: Callable[[Floats], Floats]) -> "Evidence":
        """Return it with a `change` made to the images that hold noise, as to the frame."""
        replicate, difference = (
            None if image is None else change(image) for image in (self.replicate, self.difference)
        )
        return self._replace(replicate=replicate, difference=difference)


@dataclass(frozen=True, eq=False)
class Frames:
    """A volume, or a series of `length` frames, on the n `voxels` of a mask.

    Attributes
    ----------
    read : streams each frame's (n,) values, NaN where missing, with its evidence
    stored_axes : the order in which the user's file has the arrays' axes, for what is reported
    kind : a BIDS suffix such as "pet", if it is known
    design : tells ASL volumes apart, if they are known
    atlas : the regions whose means get standard errors
    terms : what stages take out of each image before it is fitted, in order
    n_bytes : the memory that the run holds besides that of one fit
    """

    voxels: Voxels
    read: Callable[[], Iterator[tuple[Floats, Evidence]]]
    length: int
    stored_axes: list[int]
    kind: str | None = None
    design: Design | None = None
    atlas: Atlas | None = None
    terms: tuple[FindTerm, ...] = ()
    n_bytes: float = 0

    @property
    def is_series(self) -> bool:
        """Whether there is more than one frame."""
        return self.length > 1

    @cached_property
    def mean(self) -> Floats:
        """Each voxel's mean over the frames that have it."""
        if not self.is_series:
            return next(self.read())[0]
        return mean_volume(values for values, _ in self.read())
