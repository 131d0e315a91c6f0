"""What the estimator on voxels is given: the frames, and what the user asked for."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from neurotpst.arrays import Floats, mean_volume
from neurotpst.mesh.mesh import Mesh
from neurotpst.volume.assessment import Evidence
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.guide.anatomy import Anatomy

# For each frame: a key that it shares with its repeats, and +1 for a control, −1 for a label or 0.
Design = Sequence[tuple[Hashable, int]]


@dataclass(frozen=True, eq=False)
class Frames:
    """A volume or a series. `read` streams each frame's (n,) values, NaN where missing.

    `kind` is a BIDS suffix such as "pet", and `design` tells ASL volumes apart, if they are known.
    """

    read: Callable[[], Iterator[tuple[Floats, Evidence]]]
    length: int
    is_series: bool
    kind: str | None = None
    design: Design | None = None

    @cached_property
    def mean(self) -> Floats:
        """Each voxel's mean over the frames that have it."""
        return mean_volume(values for values, _ in self.read())


@dataclass(frozen=True, eq=False)
class Request:
    """The options that shape the fit, as plain values. Most are those of `denoise`.

    Attributes
    ----------
    fwhm, noise_fwhm : in mm, and (3,) along the arrays' axes unless `fwhm` is one number
    adaptive : whether the network steers the fit
    is_filter : whether an option promises that each frame goes through a linear filter
    mesh : the user's, or None for a lattice that suits the image
    stored_axes : the order in which the user's file has the arrays' axes, for what is reported
    """

    fwhm: float | Floats | None
    penalty: float | str | None
    strength: float
    adaptive: bool
    is_filter: bool
    shared_penalty: bool
    series: str
    anatomy: Anatomy | None
    non_negative: bool
    n_coils: float | None
    noise_fwhm: Floats | None
    n_bootstrap: int
    confidence: float | None
    seed: int
    atlas: Atlas | None
    degree: int
    smoothness: int | str
    mesh: Mesh | None
    tile_size: int | None
    stored_axes: list[int]

    @property
    def n_maps(self) -> int:
        """For each frame: the fit, its coefficients and the noise; the SE; and its interval."""
        return 3 + bool(self.n_bootstrap) + 2 * bool(self.confidence)

    @property
    def keeps_input(self) -> bool:
        """Whether nothing is to be smoothed, so that missing voxels are only filled in."""
        return isinstance(self.fwhm, float) and not self.fwhm
