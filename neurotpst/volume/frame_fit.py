"""The result of fitting one frame."""

from dataclasses import dataclass
from typing import Any

from neurotpst.arrays import Floats
from neurotpst.noise.model import NoiseModel
from neurotpst.volume.errors.moments import Errors


@dataclass(frozen=True, eq=False)
class FrameFit:
    """Arrays are float32, and (n,) over the mask's voxels but for the `coefficients`.

    Attributes
    ----------
    coefficients : the backend's unknowns, or Bernstein coefficients once a fit is constrained
    fitted : the result, which is the spline's values plus any `term`
    errors : None without a bootstrap
    record : the frame's entries in the sidecar
    noise_sd : that of the input
    term : a guide's share, a correction, wild voxels, or the rest of an input that was kept
    widths : the FWHM in mm by which a steered fit smoothed each voxel
    noise : a model with the correlation of the input's noise, whatever its level
    """

    coefficients: Floats
    fitted: Floats
    errors: Errors | None
    record: dict[str, Any]
    noise_sd: Floats
    term: Floats | None = None
    widths: Floats | None = None
    noise: NoiseModel | None = None
