"""The estimator's whole run on arrays: plan it, fit the frames, and gather the results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import ConvergenceError
from neurotpst.estimate.bootstrap import interval
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.messages import note, progress
from neurotpst.volume.backends.choice import backend_for
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.cells import BY_DIFFERENCES
from neurotpst.volume.errors.moments import Regional
from neurotpst.volume.fit import Task, fit_frame
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.oversampling import Thinning, may_thin
from neurotpst.volume.plan import make_plan
from neurotpst.volume.record import run_entries
from neurotpst.volume.request import Frames, Request

if TYPE_CHECKING:
    from neurotpst.volume.corrections.partial_volume.tissues import Tissues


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
    is_large = may_thin(voxels, request) and not frames.is_series
    if is_large and (thinning := Thinning.suited_to(voxels, next(frames.read())[0], request)):
        return _fit_thinned(thinning, frames, request, workers)
    return _fit_all(voxels, frames, request, workers)


def _fit_all(
    voxels: Voxels,
    frames: Frames,
    request: Request,
    workers: Workers,
    corrected: Callable[[Iterator[FrameFit]], Iterator[FrameFit]] = iter,
) -> Estimate:
    plan = make_plan(voxels, frames, request, workers)
    fits: Iterator[FrameFit]
    if frames.is_series:
        # Imported late, like all that a single volume does without.
        from neurotpst.volume.series.mode import fit_series

        # Frames and components go to the workers whole, unless their tiles do.
        fits, of_series, shown = fit_series(
            plan, frames, Workers() if request.tile_size else workers
        )
    else:
        fits, of_series, shown = (
            (fit_frame(Task(*frame, 0), plan) for frame in frames.read()),
            {},
            {},
        )
    if request.n_coils:
        from neurotpst.volume.corrections.rician import without_floor

        fits = without_floor(list(fits), plan.meshed, request.n_coils, request.atlas)
    fits = corrected(fits)
    gathered, counts = beside(partial(_gather, fits, frames, request), plan.backend.counts)
    maps, regional, records = gathered
    record = run_entries(plan, counts, records, frames.is_series) | of_series
    # A constrained fit is in Bernstein form already.
    convert = (Backend if request.non_negative else plan.backend).in_bernstein_form
    coefficients = partial(convert, plan.meshed, maps.pop("spline").T)
    return Estimate(maps | shown, regional, record, plan.meshed, coefficients)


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


def _fit_thinned(
    thinning: Thinning, frames: Frames, request: Request, workers: Workers
) -> Estimate:
    """Fit the coarse voxels, and give the result as a spline through all the fine ones."""
    coarse, fine = thinning.coarse, thinning.fine
    voxel_size = coarse.grid.voxel_size[request.stored_axes]
    sizes = " × ".join(f"{size:.3g}" for size in voxel_size)
    note(
        f"The scan is interpolated. It was fitted on voxels of {sizes} mm, which hold all it shows."
    )
    frame, atlas = (
        thinning.frame(*next(frames.read())),
        request.atlas and thinning.atlas(request.atlas),
    )
    own = _fit_all(
        coarse, frames._replace(read=lambda: iter([frame])), replace(request, atlas=atlas), workers
    )

    fit, share_kept = own.maps.pop("fit")[0], (own.record["edf"] or 0) / coarse.count
    maps = {"widths": thinning.spread(own.maps.pop("widths"))} if "widths" in own.maps else {}
    ends = {name: own.maps.pop(name)[0] - fit for name in ("lower", "upper") if name in own.maps}
    maps |= {name: thinning.spread(rows[0])[None] for name, rows in own.maps.items()}
    maps["fit"] = thinning.restored(next(frames.read())[0], fit, maps["noise"][0], share_kept)[None]
    maps |= {name: maps["fit"] + thinning.spread(reach) for name, reach in ends.items()}
    backend = backend_for(meshed := MeshedMask.of(fine, BY_DIFFERENCES, soft=True))
    record = own.record | {"fitted_voxel_size_mm": voxel_size.round(6)}
    spline = maps["fit"] - maps["guide"] if "guide" in maps else maps["fit"]
    return Estimate(
        maps, own.regional, record, meshed, partial(backend.in_bernstein_form, meshed, spline.T)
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
