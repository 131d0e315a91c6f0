"""Linear fits that remove as much white noise as a Gaussian of a given width."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import Lattice
from neurotpst.solve.protocol import smooth
from neurotpst.volume.amount.axes import TOLERANCE, lattice_of_widths, match_widths
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.cells import linear_lattice, on_its_lattice
from neurotpst.volume.frames import Frames
from neurotpst.volume.smoothers.interface import Amount, Assess, Settled
from neurotpst.volume.smoothers.linear import GivenPenalty


@dataclass(frozen=True)
class OneWidth(Amount):
    """A positive `fwhm` in mm."""

    fwhm: float

    def lattice(self, voxels: Voxels, assessment: Assessment | None) -> Lattice:
        """Return the cells of about the penalty that will match."""
        return linear_lattice(voxels, nominal_penalty(self.fwhm, voxels.voxel_edge))

    def settled(self, backend: Backend, frames: Frames, assess: Assess) -> Settled:
        """Find the penalty that matches."""
        system = backend.system(np.ones(backend.meshed.count, bool))
        penalty = backend.width_probe.penalty(self.fwhm, partial(smooth, system, tolerance=2e-3))
        if not backend.form.is_default:
            return Settled(GivenPenalty(penalty), backend)
        # The penalty in the sidecar must repeat the fit, so the cells must be those that it names.
        if nearest := on_its_lattice(backend.meshed, penalty):
            return Settled(GivenPenalty(nearest), backend)
        return Settled(GivenPenalty(penalty), backend.on(linear_lattice(backend.meshed, penalty)))


@dataclass(frozen=True, eq=False)
class ThreeWidths(Amount):
    """A (3,) `fwhm` in mm, along the arrays' axes."""

    fwhm: Floats

    def lattice(self, voxels: Voxels, assessment: Assessment | None) -> Lattice:
        """Return the cells that each axis's own width would get."""
        return lattice_of_widths(voxels, self.fwhm)

    def settled(self, backend: Backend, frames: Frames, assess: Assess) -> Settled:
        """Steer the whole mask alike, so that the filter has these widths."""
        system = backend.system(np.ones(backend.meshed.count, bool))
        match = match_widths(backend.meshed, system, self.fwhm)
        reached = match.widths[frames.stored_axes]
        if match.miss > TOLERANCE:
            raise InputError(
                f"The spline cannot match --fwhm {_listed(self.fwhm[frames.stored_axes])} within "
                f"{TOLERANCE:.0%} on this mask and mesh. Its limit is {_listed(reached)} mm, a "
                f"ratio of {reached.max() / reached.min():.1f}. Give widths that are closer "
                "together and smaller than the mask, or one width."
            )
        entries = {"fwhm_by_axis_mm": reached.round(2)}
        return Settled(GivenPenalty(match.penalty), backend.twin(match.tensors), entries)


def _listed(widths: Floats) -> str:
    return " ".join(f"{width:.3g}" for width in widths)
