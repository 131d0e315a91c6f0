"""Every decision about a fit, made once: the cells, the form of roughness and the amount."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import FINEST, Lattice, MeshedMask
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import note, progress, silenced
from neurotpst.solve.protocol import smooth
from neurotpst.volume.amount.axes import TOLERANCE, lattice_of_widths, match_widths
from neurotpst.volume.amount.search import chosen_penalty
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.assessment import Assessment, Evidence, assess
from neurotpst.volume.backends.choice import backend_for
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.backends.tiles import Tiler
from neurotpst.volume.cells import BY_DIFFERENCES, adaptive_lattice, linear_lattice, on_its_lattice
from neurotpst.volume.guide.model import Guide
from neurotpst.volume.memory import check_room
from neurotpst.volume.missing import observations
from neurotpst.volume.request import Frames, Request

_VOLUMES_OF_DRAWS = 40
_FRAMES_FOR_SHARED_PENALTY = 12


@dataclass(frozen=True, eq=False)
class Plan:
    """How every frame of a run is fitted.

    Attributes
    ----------
    request : what the user asked for
    backend : the solver, which holds the mask in its mesh
    penalty : a number, or the criterion by which each frame chooses its own
    guide : blurred and moved to match the image
    assessed : the noise of a single volume, if the choice of cells had to measure it
    fwhm_by_axis : the (3,) widths that were reached, if three were asked for
    """

    request: Request
    backend: Backend
    penalty: float | str
    guide: Guide | None = None
    assessed: Assessment | None = None
    fwhm_by_axis: Floats | None = None

    @property
    def meshed(self) -> MeshedMask:
        """The mask, laid in its mesh."""
        return self.backend.meshed

    def amended(self, **options: Any) -> Self:
        """Return the same plan with some `options` of its request changed."""
        return replace(self, request=replace(self.request, **options))


def make_plan(voxels: Voxels, frames: Frames, request: Request, workers: Workers) -> Plan:
    """Decide how the `frames` on these `voxels` are to be fitted. Tiles go to the `workers`."""
    n_volumes = request.n_maps * frames.length + _VOLUMES_OF_DRAWS * bool(request.n_bootstrap)
    check_room(voxels, voxels, n_volumes)
    lattice, assessed = _choose_cells(voxels, frames, request)
    progress("Meshing")
    meshed = MeshedMask.of(voxels, request.mesh or lattice, request.smoothness == "soft")
    tiler = Tiler(request.tile_size, workers) if request.tile_size else None
    backend = backend_for(meshed, request.degree, request.smoothness, tiler)
    plan = Plan(request, backend, request.penalty or 0.0, assessed=assessed)
    if request.keeps_input:
        if request.anatomy or request.series == "joint":
            note("--fwhm 0 smooths nothing, so neither a guide nor a joint fit was used.")
        return plan
    if request.anatomy:
        plan = replace(plan, guide=Guide.of(request.anatomy, voxels.unlabelled, frames.mean))
    return _with_amount(plan, frames)


def _choose_cells(
    voxels: Voxels, frames: Frames, request: Request
) -> tuple[Lattice, Assessment | None]:
    """Return the lattice, and a single volume's noise if that had to be measured for it."""
    if request.mesh or request.degree != 2:
        return FINEST, None
    if isinstance(request.fwhm, np.ndarray):
        return lattice_of_widths(voxels, request.fwhm), None
    if request.fwhm is not None:
        return linear_lattice(voxels, nominal_penalty(request.fwhm, voxels.voxel_edge)), None
    if isinstance(request.penalty, float):
        return linear_lattice(voxels, request.penalty), None
    if not request.adaptive and (request.penalty != "gcv" or frames.is_series):
        return FINEST, None
    if frames.is_series:
        # The mean has the least noise, so it needs the finest cells. It is no frame of the user's,
        # and gets no messages.
        with silenced():
            assessed = assess(voxels, frames.mean, Evidence(), None, min(request.strength, 1))
    else:
        assessed = assess(voxels, *next(frames.read()), request.noise_fwhm, request.strength)
    lattice = BY_DIFFERENCES if request.adaptive else FINEST
    if (
        assessed.supports_spectral_choice
        and request.penalty == "gcv"
        and (choice := assessed.choice)
    ):
        values = None if frames.is_series else assessed.despiked
        lattice = (
            adaptive_lattice(voxels, choice.penalty, assessed.noise, values)
            if request.adaptive
            else linear_lattice(voxels, choice.penalty)
        )
    return lattice, None if frames.is_series else assessed


def _with_amount(plan: Plan, frames: Frames) -> Plan:
    """Settle the penalty, where it is one for all frames."""
    request, backend = plan.request, plan.backend
    if isinstance(request.fwhm, np.ndarray):
        return _with_three_widths(plan, request.fwhm)
    if request.fwhm:
        system = backend.system(np.ones(plan.meshed.count, bool))
        penalty = backend.width_probe.penalty(request.fwhm, partial(smooth, system, tolerance=2e-3))
        return replace(
            plan, penalty=on_its_lattice(plan.meshed, penalty) if request.degree == 2 else penalty
        )
    if request.shared_penalty and frames.length > 1 and isinstance(plan.penalty, str):
        return replace(plan, penalty=_shared_penalty(plan, frames) or plan.penalty)
    return plan


def _with_three_widths(plan: Plan, widths: Floats) -> Plan:
    """Steer the whole mask alike, so that the filter has these (3,) `widths` in mm."""
    match = match_widths(plan.meshed, plan.backend.system(np.ones(plan.meshed.count, bool)), widths)
    asked, reached = widths[plan.request.stored_axes], match.widths[plan.request.stored_axes]
    if match.miss > TOLERANCE:
        given, nearest = (" ".join(f"{w:.3g}" for w in each) for each in (asked, reached))
        raise InputError(
            f"The spline cannot match --fwhm {given} within {TOLERANCE:.0%} on this mask and mesh. "
            f"Its limit is {nearest} mm, a ratio of {reached.max() / reached.min():.1f}. Give "
            "widths that are closer together and smaller than the mask, or one width."
        )
    backend = plan.backend.twin(match.tensors)
    return replace(plan, backend=backend, penalty=match.penalty, fwhm_by_axis=reached.round(2))


def _shared_penalty(plan: Plan, frames: Frames) -> float | None:
    """Return the median of what frames spread over the series would choose for themselves."""
    request, logs = plan.request, []
    varying = (each for each in frames.read() if np.fmax.reduce(each[0]) > np.fmin.reduce(each[0]))
    step = -(-frames.length // _FRAMES_FOR_SHARED_PENALTY)
    for values, evidence in islice(varying, 0, None, step):
        assessed = assess(plan.meshed, values, evidence, request.noise_fwhm, request.strength)
        data = observations(plan.meshed, values)
        if choice := chosen_penalty(plan.backend, request, plan.penalty, data, assessed):
            logs.append(np.log(choice.penalty))
    return float(np.exp(np.median(logs))) if logs else None
