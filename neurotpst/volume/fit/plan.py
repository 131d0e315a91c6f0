"""Every decision that holds for all images of a run, made once: cells, solver and amount."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from neurotpst.meshers.meshed_mask import FINEST, MeshedMask
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import progress
from neurotpst.volume.assessment import Assessment
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.backends.choice import backend_for
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.backends.tiles import Tiler
from neurotpst.volume.fit.method import Method
from neurotpst.volume.fits import Fits, FrameFit
from neurotpst.volume.frames import Frames
from neurotpst.volume.smoothers.interface import Smoother
from neurotpst.volume.steering.network import WEIGHTS_VERSION
from neurotpst.volume.terms import FindTerm


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a worker needs to fit any image of a run.

    Attributes
    ----------
    method : what the user asked for
    backend : the solver, which holds the mask in its mesh
    smoother : the amount, as far as it is one for all images
    entries : what the sidecar says of that
    terms, atlas, stored_axes : as the frames have them
    """

    method: Method
    backend: Backend
    smoother: Smoother
    entries: Mapping[str, Any]
    terms: tuple[FindTerm, ...]
    atlas: Atlas | None
    stored_axes: list[int]

    @property
    def meshed(self) -> MeshedMask:
        """The mask, laid in its mesh."""
        return self.backend.meshed

    def fits(self, stream: Iterator[FrameFit]) -> Fits:
        """Return the run whose `stream` of fits is made by this plan."""
        penalty = self.smoother.fixed_penalty
        return Fits(stream, self.backend, self._describe_spline, penalty, entries=self.entries)

    def _describe_spline(self) -> dict[str, Any]:
        names = "n_vertices", "n_tetrahedra", "n_coefficients"
        mesh: dict[str, Any] = dict(zip(names, self.backend.counts(), strict=True))
        if lattice := self.meshed.lattice:
            cell_size = lattice.steps * self.meshed.grid.voxel_size
            mesh["cell_size_mm"] = cell_size[self.stored_axes].round(3).tolist()
        steering = {"weights_version": WEIGHTS_VERSION, "roughness": self.backend.roughness}
        return {"mesh": mesh, "steering": steering if self.smoother.adapts else None}


def make_plan(
    frames: Frames, method: Method, assessment: Assessment | None, workers: Workers
) -> Plan:
    """Decide how a run's images are fitted.

    Parameters
    ----------
    frames, method : the scan, and what was asked for
    assessment : the noise of a single volume, on which its cells may rest; None for a series
    workers : where tiles are solved

    Returns
    -------
    The plan.
    """
    form = method.form
    lattice = method.amount.lattice(frames.voxels, assessment) if form.is_default else FINEST
    progress("Meshing")
    meshed = MeshedMask.of(frames.voxels, form.mesh or lattice, form.smoothness == "soft")
    tiler = Tiler(method.tile_size, workers) if method.tile_size else None
    backend = backend_for(meshed, form, tiler)
    smoother, backend, entries = method.amount.settled(
        backend, frames, partial(method.assess, meshed)
    )
    return Plan(method, backend, smoother, entries, frames.terms, frames.atlas, frames.stored_axes)
