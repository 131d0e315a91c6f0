"""Fitting a cloud, and the columns and metrics that the fit gives."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.estimate.refine import refine
from neurotpst.estimate.sample import Sample, generator
from neurotpst.estimate.tpst import TPST
from neurotpst.estimate.units import fit_in_best_units
from neurotpst.mesh.files import read_mesh
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.cloud import mesh_from_points
from neurotpst.meshers.sizes import DEFAULT_TETRAHEDRA
from neurotpst.options import Settings
from neurotpst.points.cloud import Cloud
from neurotpst.report.metrics import error_metrics
from neurotpst.runtime.messages import progress

_POINTS_PER_TETRAHEDRON = 10
_FEWEST_TETRAHEDRA = 50


def fit_cloud(cloud: Cloud, settings: Settings) -> TPST:
    """Fit the observed values. A mesh that is made here covers the missing ones too."""
    observed = ~np.isnan(cloud.values)
    if not observed.any():
        raise InputError("Every value is missing. Check that --value names the right column.")
    sample = Sample.checked(cloud.points[observed], cloud.values[observed], None)

    def fit(scales: Floats) -> TPST:
        return _fit(cloud.points * scales, sample.scaled(scales), settings)

    if settings.mesh is not None or isinstance(settings.penalty, float):
        return fit(np.ones(3))
    return fit_in_best_units(fit, sample.points)


def _fit(covered: Floats, sample: Sample, settings: Settings) -> TPST:
    resolved: Any = settings.resolved()
    degree = resolved.degree
    smoothness = resolved.smoothness
    penalty = resolved.penalty
    if settings.n_tetrahedra == "auto":
        make_mesh = partial(mesh_from_points, covered)
        rng = generator(settings.random_state)
        mesh = refine(make_mesh, sample, [degree], smoothness, rng, is_cloud=True).mesh
    else:
        mesh = _mesh(covered, len(sample.points), settings)
    model = TPST(mesh, degree, smoothness, penalty, settings.random_state)
    progress("Fitting")
    return model.fit(sample.points, sample.values, sample.weights)


class Interval(NamedTuple):
    """Bounds at a `level`: for the true function, or else for a `new` observation."""

    level: float
    new: bool


def estimates(
    model: TPST, points: Floats, settings: Settings, interval: Interval | None
) -> dict[str, Floats]:
    """The (n,) `fitted` values at (n, 3) `points`; `se`, `lower` and `upper` if asked for."""
    columns = {"fitted": model.predict(points)}
    if settings.n_bootstrap:
        columns["se"] = model.standard_error(points, settings.n_bootstrap, settings.random_state)
    if interval:
        columns["lower"], columns["upper"] = model.interval(
            points, interval.level, new=interval.new
        )
    return columns


def fit_metrics(model: TPST, cloud: Cloud, fitted: Floats) -> dict[str, Any]:
    """The distance of the (n,) `fitted` values from the observed ones, and the fit's size."""
    errors = error_metrics(fitted, cloud.values)
    return {
        **{name: errors[name] for name in ("rmse", "mae", "psnr", "mrae")},
        "n_observed": errors["n_voxels"],
        "n_missing": int(np.isnan(cloud.values).sum()),
        "n_outside": int(np.isnan(fitted).sum()),
        "n_tetrahedra": len(model.spline_.mesh.tetrahedra),
        "degree": model.spline_.degree,
        "smoothness": model.spline_.smoothness,
        "dimension": model.dimension_,
        "penalty": model.penalty_,
        "edf": model.edf_,
        "residual_variance": float(model.residual_variance_),
    }


def _mesh(points: Floats, n_observed: int, settings: Settings) -> Mesh:
    if settings.mesh is not None:
        return read_mesh(settings.mesh)
    if isinstance(settings.n_tetrahedra, int):
        return mesh_from_points(points, settings.n_tetrahedra)
    affordable = max(_FEWEST_TETRAHEDRA, n_observed // _POINTS_PER_TETRAHEDRON)
    return mesh_from_points(points, min(DEFAULT_TETRAHEDRA, affordable))
