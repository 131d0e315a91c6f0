"""What the fit asks of a smoother."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import Lattice
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.errors.response import Response
from neurotpst.volume.frames import Evidence, Frames
from neurotpst.volume.missing import Observations
from neurotpst.volume.steering.adaptation import Steering

# It measures the noise of (n,) values, given the other evidence.
Assess = Callable[[Floats, Evidence], Assessment]


class Problem(NamedTuple):
    """One image to be smoothed.

    Attributes
    ----------
    values, data : (n,) what its terms leave of it, with NaN where missing and as observations
    assessment : its noise
    factor : a steered fit smooths this many times as heavily as the network says
    visible, penalty_factor : as its terms have them, taken together
    """

    values: Floats
    data: Observations
    assessment: Assessment
    factor: float = 1.0
    visible: Floats | float = 0.0
    penalty_factor: float = 1.0


class Solution(NamedTuple):
    """A smoothed image.

    Attributes
    ----------
    coefficients : the backend's unknowns
    fitted : (n,) the spline's values plus any `remainder`, which is what was kept of the input
    response : what the same fit makes of noise
    entries, pictures : on the amount of smoothing, for the sidecar and for the report
    uniform_penalty : that at which a linear fit would smooth about as much
    steering : the filter, if the network steered it
    """

    coefficients: Floats
    fitted: Floats
    response: Response
    entries: dict[str, Any]
    uniform_penalty: float
    remainder: Floats | None = None
    pictures: Mapping[str, Floats] = {}
    steering: Steering | None = None


class Smoother(ABC):
    """Sets each image's amount of smoothing, and makes the solve. A steered one `adapts`."""

    adapts: ClassVar[bool] = False

    @property
    def fixed_penalty(self) -> float | None:
        """The penalty of every image; None if each has its own, which rests on its noise."""
        return None

    @abstractmethod
    def solve(self, problem: Problem, backend: Backend) -> Solution:
        """Smooth one image."""


class Settled(NamedTuple):
    """The `smoother` and the `backend` of all images, and `entries` on them for the sidecar."""

    smoother: Smoother
    backend: Backend
    entries: Mapping[str, Any] = {}


class Amount(ABC):
    """How much smoothing the user asks for. It becomes a `Smoother` once the spline is known."""

    @abstractmethod
    def lattice(self, voxels: Voxels, assessment: Assessment | None) -> Lattice:
        """Return the default spline's cells, given a single volume's noise or None for a series."""

    @abstractmethod
    def settled(self, backend: Backend, frames: Frames, assess: Assess) -> Settled:
        """Decide whatever is one for all `frames`."""


def amount_entries(
    penalty: PenaltyChoice | float | None, edf: float | None, fwhm: float | None
) -> dict[str, Any]:
    """Return the sidecar's entries on how much an image was smoothed."""
    curve = None
    if isinstance(penalty, PenaltyChoice):
        curve = {key: getattr(penalty, key) for key in ("criterion", "penalties", "scores")}
        penalty = penalty.penalty
    return {"penalty": penalty, "edf": edf, "equivalent_fwhm_mm": fwhm, "penalty_curve": curve}


def measured_amount(
    backend: Backend, observed: Bools, penalty: float, probed: Floats
) -> tuple[float, float]:
    """Return a fit's degrees of freedom and equivalent FWHM, from its (n, k) `probed` noise."""
    return backend.edf(observed, penalty, probed), round(backend.width_probe.fwhm(probed), 2)
