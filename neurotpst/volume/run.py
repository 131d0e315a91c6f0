"""The estimator's whole run on arrays: plan it, fit the frames, and gather the results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import ConvergenceError
from neurotpst.estimate.bootstrap import interval
from neurotpst.mesh.coarsening import Coarsening
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.messages import note, progress
from neurotpst.volume.backends.choice import backend_for
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.cells import BY_DIFFERENCES
from neurotpst.volume.errors.moments import Regional
from neurotpst.volume.fit import Task, constrained_sum, fit_frame
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.memory import check_room
from neurotpst.volume.plan import Plan, make_plan
from neurotpst.volume.record import run_entries
from neurotpst.volume.request import Frames, Request
from neurotpst.volume.working_grid.choice import working_grid
from neurotpst.volume.working_grid.transfer import Transfer

if TYPE_CHECKING:
    from neurotpst.volume.corrections.partial_volume.tissues import Tissues

# Those that taking a frame to the working grid and back holds at once.
_VOLUMES_IN_TRANSFER = 16


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fits of all frames.

    Attributes
    ----------
    maps : float32 (frames, n) arrays by name: "fit" and "noise"; "se", "lower" and "upper" if they
        were asked for; and "guide", the part of the fit that is no spline. For the report there
        are one frame's "widths", and a joint fit's "components".
    regional : each frame's errors of the atlas's means, if there are any
    record : the estimator's entries in the sidecar
    coefficients : gives the (n_coefficients, frames) Bernstein coefficients on the `meshed` mask
    uptake : the (frames, r) uptake of the atlas's regions, if partial volume was corrected
    """

    maps: dict[str, Floats]
    regional: list[Regional]
    record: dict[str, Any]
    meshed: MeshedMask
    coefficients: Callable[[], Floats]
    uptake: Floats | None = None


class _Fits(NamedTuple):
    """The `plan`, the frames' `fits` by it, more `entries` for the sidecar, and `shown` maps."""

    plan: Plan
    fits: Iterator[FrameFit]
    entries: dict[str, Any]
    shown: dict[str, Floats]


def fit_image(
    voxels: Voxels,
    frames: Frames,
    request: Request,
    workers: Workers,
    tissues: "Tissues | None" = None,
) -> Estimate:
    """Denoise the `frames` on these `voxels`, and correct for partial volume if given `tissues`."""
    if tissues:
        return _fit_corrected(voxels, frames, request, workers, tissues)
    return _fit_all(voxels, frames, request, workers)


def _fit_all(
    voxels: Voxels,
    frames: Frames,
    request: Request,
    workers: Workers,
    corrected: Callable[[Iterator[FrameFit]], Iterator[FrameFit]] = iter,
) -> Estimate:
    given, grids = frames, None
    if request.n_coils:
        from neurotpst.volume.corrections import rician

        frames = rician.with_sd_of_magnitudes(given, voxels, request.n_coils)
    if request.adaptive and request.mesh is None and request.degree == 2:
        grids = working_grid(voxels, frames.mean if frames.is_series else next(frames.read())[0])
    if grids:
        plan, fits, entries, shown = _fit_coarsened(grids, frames, request, workers)
        backend = backend_for(MeshedMask.of(voxels, BY_DIFFERENCES, soft=True))
        stored = Plan(request, backend, plan.penalty)
        fits = (constrained_sum(fit, stored) for fit in fits)
    else:
        plan, fits, entries, shown = _fit_frames(voxels, frames, request, workers)
        stored = plan
    if request.n_coils:
        fits = rician.without_floor(
            list(fits), given, stored.meshed, request.n_coils, request.atlas
        )
    fits = corrected(fits)
    gathered, counts = beside(partial(_gather, fits, frames, request), plan.backend.counts)
    maps, regional, records = gathered
    record = run_entries(plan, counts, records, frames.is_series) | entries
    # A constrained fit is in Bernstein form already.
    convert = (Backend if request.non_negative else stored.backend).in_bernstein_form
    coefficients = partial(convert, stored.meshed, maps.pop("spline").T)
    return Estimate(maps | shown, regional, record, stored.meshed, coefficients)


def _fit_corrected(
    voxels: Voxels, frames: Frames, request: Request, workers: Workers, tissues: "Tissues"
) -> Estimate:
    """Denoise the scan as it is, whose noise the model knows, and then undo the spill in it."""
    from neurotpst.volume.corrections.partial_volume.correction import Correction
    from neurotpst.volume.corrections.partial_volume.frames import corrected_fits

    solved = cache(partial(Correction.of, tissues, request.atlas))
    if frames.is_series:
        # First, so that a width which cannot be found does not cost a long fit.
        solved()

    def corrected(fits: Iterator[FrameFit]) -> Iterator[FrameFit]:
        return corrected_fits(*beside(lambda: list(fits), solved), request)

    own, correction = _fit_all(voxels, frames, request, workers, corrected), solved()
    entry = {
        "fwhm_mm": correction.fwhm[request.stored_axes],
        "source": "estimated" if tissues.fwhm is None else "given",
        "misregistration_mm": round(correction.misfit_mm, 2),
        "n_compartments": len(correction.typical),
    }
    uptake = correction.means() if request.atlas else None
    return replace(own, record=own.record | {"psf": entry}, uptake=uptake)


def _fit_frames(voxels: Voxels, frames: Frames, request: Request, workers: Workers) -> _Fits:
    plan = make_plan(voxels, frames, request, workers)
    if not frames.is_series:
        return _Fits(plan, (fit_frame(Task(*frame, 0), plan) for frame in frames.read()), {}, {})
    # Imported late, like all that a single volume does without.
    from neurotpst.volume.series.mode import fit_series

    # Frames and components go to the workers whole, unless their tiles do.
    return _Fits(plan, *fit_series(plan, frames, Workers() if request.tile_size else workers))


def _fit_coarsened(grids: Coarsening, frames: Frames, request: Request, workers: Workers) -> _Fits:
    """Fit on the working grid, and give the unconstrained fits on the stored voxels."""
    check_room(grids.coarse, grids.fine, request.n_maps * frames.length + _VOLUMES_IN_TRANSFER)
    voxel_size = grids.coarse.grid.voxel_size[request.stored_axes]
    sizes = " × ".join(f"{size:.3g}" for size in voxel_size)
    note(f"The scan's voxels are finer than its detail, so it was fitted on voxels of {sizes} mm.")
    transfer = Transfer(grids, frames)
    atlas = request.atlas and request.atlas.pooled(grids.nearest)
    working = replace(request, atlas=atlas, non_negative=False)
    plan, fits, entries, shown = _fit_frames(grids.coarse, transfer.working, working, workers)
    return _Fits(
        plan,
        transfer.restored(fits, request.atlas),
        entries | {"fitted_voxel_size_mm": voxel_size.round(6)},
        {name: np.apply_along_axis(grids.spread, -1, rows) for name, rows in shown.items()},
    )


def _gather(
    fits: Iterator[FrameFit], frames: Frames, request: Request
) -> tuple[dict[str, Floats], list[Regional], list[dict[str, Any]]]:
    """Return the maps with a row for each frame, the regions' errors, and the records."""
    stacks: dict[str, Floats] = {}
    records, regional, brightest = [], [], -np.inf
    for number, fit in enumerate(fits):
        for name, vector in _maps_of(fit, request).items():
            if name not in stacks:
                stacks[name] = np.zeros((frames.length, len(vector)), np.float32)
            stacks[name][number] = vector
            if not np.isfinite(stacks[name][number]).all():
                raise ConvergenceError(
                    f"The result ({name}, frame {number}) is not finite in every voxel, so nothing "
                    "was written. Check the image for extreme values, or try --no-adaptive."
                )
        regional += [fit.errors.regional] if fit.errors and fit.errors.regional else []
        records.append(fit.record)
        # The report shows the brightest frame alone.
        if fit.widths is not None and (mean := fit.fitted.mean(dtype=float)) > brightest:
            brightest, stacks["widths"] = mean, fit.widths
        if frames.is_series:
            progress("Frames", number + 1, frames.length)
    return stacks, regional, records


def _maps_of(fit: FrameFit, request: Request) -> dict[str, Floats]:
    maps = {"fit": fit.fitted, "spline": fit.coefficients, "noise": fit.noise_sd}
    maps |= {} if fit.term is None else {"guide": fit.term}
    if errors := fit.errors:
        maps["se"] = errors.se
        if level := request.confidence:
            maps |= interval(fit.fitted, errors.se * errors.widening, level, request.non_negative)
    return maps
