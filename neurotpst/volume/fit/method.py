"""How each image is to be fitted."""

from dataclasses import dataclass

from neurotpst.arrays import Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.volume.assessment import Assessment, NoiseWidths, assess
from neurotpst.volume.backends.form import SplineForm
from neurotpst.volume.errors.bootstrap import Bootstrap
from neurotpst.volume.frames import Evidence
from neurotpst.volume.smoothers.interface import Amount


@dataclass(frozen=True, eq=False)
class Method:
    """The options that shape the fit itself. A stage has its own.

    Attributes
    ----------
    form : the spline
    amount : how much it smooths
    strength : how many times as large the noise is taken for, in setting that
    noise_widths : what is known of the noise's filter
    bootstrap : None for no standard errors
    series : "joint" or "separate", or "auto" to leave that to the kind of scan
    tile_size : the edge of tiles in voxels, or None to solve the mask whole
    """

    form: SplineForm
    amount: Amount
    strength: float
    noise_widths: NoiseWidths
    bootstrap: Bootstrap | None
    series: str
    tile_size: int | None

    def assess(self, voxels: Voxels, values: Floats, evidence: Evidence) -> Assessment:
        """Return the noise of (n,) `values` on the `voxels`, given the other `evidence`."""
        return assess(voxels, values, evidence, self.noise_widths, self.strength)
