"""The estimator's entries in the sidecar."""

from typing import Any

from neurotpst.arrays import Bools, Floats
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.plan import Plan
from neurotpst.volume.steering.network import WEIGHTS_VERSION


def measured_amount(
    backend: Backend, observed: Bools, penalty: float, probed: Floats
) -> tuple[float, float]:
    """Return a fit's degrees of freedom and equivalent FWHM, from its (n, k) `probed` noise."""
    return backend.edf(observed, penalty, probed), round(backend.width_probe.fwhm(probed), 2)


def amount_entries(
    penalty: PenaltyChoice | float | None, edf: float | None, fwhm: float | None
) -> dict[str, Any]:
    """Return a frame's entries on how much it was smoothed."""
    curve = None
    if isinstance(penalty, PenaltyChoice):
        curve = {key: getattr(penalty, key) for key in ("criterion", "penalties", "scores")}
        penalty = penalty.penalty
    return {"penalty": penalty, "edf": edf, "equivalent_fwhm_mm": fwhm, "penalty_curve": curve}


def run_entries(
    plan: Plan, counts: tuple[int, int, int], records: list[dict[str, Any]], is_series: bool
) -> dict[str, Any]:
    """Join the spline's `counts` and the frames' `records`. A series has a list for each entry."""
    meshed, axes = plan.meshed, plan.request.stored_axes
    for record in records:
        noise = record["noise_model"]
        record["noise_model"] = noise | {"fwhm_mm": [noise["fwhm_mm"][axis] for axis in axes]}
    by_frame = {key: [record.get(key) for record in records] for key in records[0]}
    mesh: dict[str, Any] = dict(
        zip(("n_vertices", "n_tetrahedra", "n_coefficients"), counts, strict=True)
    )
    if meshed.lattice is not None:
        mesh["cell_size_mm"] = (
            (meshed.lattice.steps * meshed.grid.voxel_size)[axes].round(3).tolist()
        )
    steering = {"weights_version": WEIGHTS_VERSION, "roughness": plan.backend.roughness}
    return {
        "mesh": mesh,
        "steering": steering if plan.request.adaptive else None,
        **(by_frame if is_series else records[0]),
        **({} if plan.fwhm_by_axis is None else {"fwhm_by_axis_mm": plan.fwhm_by_axis}),
    }
