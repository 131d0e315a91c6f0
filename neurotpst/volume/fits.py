"""The fits of a run's frames, and the one way in which a stage changes them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.noise.model import NoiseModel
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.errors.moments import Errors, Regional
from neurotpst.volume.errors.propagation import Propagation


class Change(NamedTuple):
    """What a stage does to one frame.

    Attributes
    ----------
    fitted : the (n,) new values
    propagation : what it does to the noise, if anything
    entries, pictures : what it adds to the sidecar and to the report
    """

    fitted: Floats
    propagation: Propagation | None = None
    entries: Mapping[str, Any] = {}
    pictures: Mapping[str, Floats] = {}


class Objective(NamedTuple):
    """A linear fit of the (n,) `observed` voxels at this `penalty` would smooth about as much."""

    observed: Bools
    penalty: float


@dataclass(frozen=True, eq=False)
class FrameFit:
    """The fit of one frame. Arrays are float32, and (n,) but for the `coefficients`.

    Attributes
    ----------
    coefficients : those of the spline, in the form that `Fits` names
    fitted : the result, which is the spline's values plus any `remainder`
    noise_sd : that of the input
    record : the frame's entries in the sidecar
    errors : None without a bootstrap
    remainder : all of the result that is no spline, and so is stored voxel by voxel
    pictures : maps for the report, such as the local "widths" of a steered fit
    noise : a model with the correlation of the input's noise, whatever its level
    objective : what was minimised; None for a sum of fits
    """

    coefficients: Floats
    fitted: Floats
    noise_sd: Floats
    record: Mapping[str, Any] = field(default_factory=dict)
    errors: Errors | None = None
    remainder: Floats | None = None
    pictures: Mapping[str, Floats] = field(default_factory=dict)
    noise: NoiseModel | None = None
    objective: Objective | None = None

    def changed(self, change: Change | None, atlas: Atlas | None) -> Self:
        """Return the fit after a stage's `change`, with its errors in voxels and in the `atlas`."""
        if change is None:
            return self
        fitted = np.asarray(change.fitted, np.float32)
        remainder = fitted - self.fitted
        if self.remainder is not None:
            remainder += self.remainder
        errors = self.errors
        if errors and change.propagation:
            errors = change.propagation.applied(errors, self.noise_sd, atlas)
        return replace(
            self,
            fitted=fitted,
            remainder=remainder,
            errors=errors,
            record={**self.record, **change.entries},
            pictures={**self.pictures, **change.pictures},
        )


class RegionalMeans(NamedTuple):
    """The atlas's (frames, r) `means`, and with a bootstrap each frame's `errors` of them."""

    means: Floats
    errors: list[Regional]


@dataclass(frozen=True, eq=False)
class Fits:
    """The fits of all frames, as a stream that is read once.

    Attributes
    ----------
    stream : each frame's fit, in order
    backend : the solver whose unknowns the coefficients are, unless they are `in_bernstein_form`
    describe_spline : gives the sidecar's entries on the spline that was solved for
    penalty : that of every frame, if it was fixed beforehand
    entries, pictures : what the sidecar and the report say of the run as a whole
    revise_regions : gives the best means from the images' own, once the stream has ended
    """

    stream: Iterator[FrameFit]
    backend: Backend
    describe_spline: Callable[[], dict[str, Any]]
    penalty: float | None
    in_bernstein_form: bool = False
    entries: Mapping[str, Any] = field(default_factory=dict)
    pictures: Mapping[str, Floats] = field(default_factory=dict)
    revise_regions: Callable[[RegionalMeans], RegionalMeans] | None = None

    def with_stream(self, stream: Iterable[FrameFit], **entries: Any) -> Self:
        """Return the same run with other fits, and with more `entries` in its sidecar."""
        return replace(self, stream=iter(stream), entries={**self.entries, **entries})


def drained(fits: list[FrameFit]) -> Iterator[FrameFit]:
    """Yield the `fits` and empty the list, so that each one's memory is free once it is used."""
    fits.reverse()
    while fits:
        yield fits.pop()
