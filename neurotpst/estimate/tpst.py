"""The paper's estimator for scattered points, with scikit-learn's conventions."""

from copy import copy
from functools import partial
from inspect import signature
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import InputError
from neurotpst.estimate.intervals import half_widths
from neurotpst.estimate.penalty import choose_penalty
from neurotpst.estimate.refine import Refinement, refine
from neurotpst.estimate.sample import Sample, checked_penalty, generator
from neurotpst.estimate.standard_errors import standard_errors
from neurotpst.estimate.units import fit_in_best_units
from neurotpst.mesh.checks import checked_points, whole_number
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime import messages
from neurotpst.runtime.limits import MAX_DEGREE, MAX_DRAWS
from neurotpst.solve.direct.system import DirectSystem
from neurotpst.spline.spline import Spline

_N_AUTO_DEGREES = 4


class TPST:
    """Trivariate penalized spline regression on a tetrahedral mesh.

    Minimises Σ wᵢ(yᵢ − s(pᵢ))² + penalty · ∫ (thin-plate energy of s).

    Parameters
    ----------
    mesh : Mesh or "auto"
        "auto" meshes the points ever more finely, until the held-out error stops falling. It
        needs the ``mesh`` extra. Unless the penalty is a number, it also evens out axes that seem
        to be in different units, where that fits better.
    degree : int from 1 to 10, or "auto"
    smoothness : int below the degree, or "soft"
        Derivatives up to this order are continuous. "soft" penalises kinks instead. The default
        is 1 on a mesh of your own, as in the paper. With the mesh "auto" it is "soft", since
        exact smoothness leaves a spline on an irregular mesh little freedom.
    penalty : "gcv", "block-cv" or a number
        One penalty serves all the responses of a fit.
    random_state : int, Generator or None
        Seeds the folds of "block-cv" and the points that "auto" holds out.

    Attributes
    ----------
    spline_ : Spline
        The fit, with the mesh and the degree that were used.
    penalty_, edf_ : float
        The penalty, and the trace of the hat matrix.
    residual_variance_ : float or (k,) array
        The variance of the noise in an observation of weight 1.
    dimension_ : int
        The dimension of the spline space.
    penalty_curve_ : (n, 2) array or None
        Rows of a penalty and its score, if the penalty was chosen.
    trials_ : list of dict
        The ``n_tetrahedra``, ``degree`` and held-out ``error`` of each fit that "auto" tried.

    Examples
    --------
    >>> from neurotpst.datasets import horseshoe
    >>> domain = horseshoe()
    >>> points = domain.sample(5000)
    >>> model = TPST(domain.mesh(), penalty=0.01).fit(points, domain.signal(points))
    >>> model.predict([[1.0, 0.5, 0.0], [1.0, 0.0, 0.0]]).round(1)
    array([3.6, nan])
    """

    # The penalty was taken in the points' coordinates times these.
    _scales: Floats = np.ones(3)

    def __init__(
        self,
        mesh: Mesh | str,
        degree: int | str = 3,
        smoothness: int | str | None = None,
        penalty: float | str = "gcv",
        random_state: int | np.random.Generator | None = 0,
    ) -> None:
        self.mesh = mesh
        self.degree = degree
        self.smoothness = smoothness
        self.penalty = penalty
        self.random_state = random_state

    def fit(
        self, points: ArrayLike, values: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit (n,) or (n, k) `values` at (n, 3) `points`. Those outside the mesh are left out."""
        self._checked_orders()
        is_chosen = isinstance(checked_penalty(self.penalty), str)
        sample = Sample.checked(points, values, sample_weight)
        if not (is_chosen and _is(self.mesh, "auto")):
            return self._fit(sample)
        best = fit_in_best_units(
            lambda scales: copy(self)._fit(sample.scaled(scales)), sample.points
        )
        vars(self).update(vars(best))
        return self

    def _fit(self, sample: Sample) -> Self:
        degrees, smoothness = self._checked_orders()
        penalty = checked_penalty(self.penalty)
        rng = generator(self.random_state)
        chosen = self._choose_space(sample, degrees, smoothness, rng)
        located = chosen.mesh.locate(sample.points)
        _report_outside(located.tetrahedra < 0, sample, chosen.mesh)
        system = DirectSystem(chosen.mesh, chosen.degree, smoothness, located, sample.weights)
        curve = None
        if isinstance(penalty, str):
            choice = choose_penalty(system, sample.columns, penalty, rng)
            penalty = choice.penalty
            curve = np.column_stack([choice.penalties, choice.scores])
        coefficients = system.coefficients(sample.columns, penalty)

        self.edf_ = system.edf(penalty)
        self.dimension_ = system.dimension
        self.penalty_ = penalty
        self.penalty_curve_ = curve
        self.trials_ = chosen.trials
        self.spline_ = Spline(
            chosen.mesh,
            chosen.degree,
            coefficients.reshape(-1, *sample.values.shape[1:]),
            smoothness,
        )
        self.n_features_in_ = 3
        self._sample = sample
        self._scales = np.ones(3)
        return self

    def _unscaled(self, scales: Floats) -> Self:
        """This model of points that were multiplied by (3,) `scales`, for the points themselves.

        Bernstein coefficients do not change when their tetrahedra are stretched.
        """
        spline = self.spline_
        mesh = Mesh(spline.mesh.vertices / scales, spline.mesh.tetrahedra)
        self.spline_ = Spline(mesh, spline.degree, spline.coefficients, spline.smoothness)
        self._sample = self._sample.scaled(1 / scales)
        self._scales = scales
        return self

    @property
    def _log_gcv(self) -> float:
        """Up to a constant, and NaN if the fit passes through its points."""
        freedom = max(len(self._sample.points) - self.edf_, 1)
        return float(np.mean(np.log(self.residual_variance_ / freedom + 1e-300)))

    def predict(self, points: ArrayLike) -> Floats:
        """The fit at (m, 3) `points`: (m,) or (m, k), and NaN outside the mesh."""
        return self._fitted_spline()(points)

    def score(
        self, points: ArrayLike, values: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """R² at the points inside the mesh, averaged over the responses."""
        spline = self._fitted_spline()
        sample = Sample.checked(points, values, sample_weight)
        predicted = spline(sample.points).reshape(len(sample.points), -1)
        if predicted.shape != sample.columns.shape:
            raise InputError(
                f"The model was fitted to {predicted.shape[1]} responses, and the values have "
                f"{sample.columns.shape[1]}."
            )
        outside = np.isnan(predicted[:, 0])
        _report_outside(outside, sample, spline.mesh)
        observed = sample.columns[~outside]
        weights = sample.weights[~outside]
        missed = weights @ np.square(observed - predicted[~outside])
        spread = weights @ np.square(observed - np.average(observed, axis=0, weights=weights))
        # As in scikit-learn, a constant response scores 1 if it is met and 0 if not.
        return float(1 - np.divide(missed, spread, out=np.sign(missed), where=spread > 0).mean())

    def standard_error(
        self,
        points: ArrayLike,
        n_bootstrap: int = 100,
        random_state: int | np.random.Generator | None = 0,
    ) -> Floats:
        """Wild-bootstrap standard errors of `predict` at (m, 3) `points`, in the same shape.

        The noise may vary from place to place, but must be independent between points. The
        penalty is held at `penalty_`, and the bias of smoothing is not included.
        """
        spline = self._fitted_spline()
        rng = generator(random_state)
        n_draws = whole_number(n_bootstrap, "n_bootstrap", 2, MAX_DRAWS)
        system = self._system()
        sample = self._sample
        targets = spline.mesh.locate(points)
        errors = standard_errors(system, sample.columns, self.penalty_, targets, n_draws, rng)
        return errors.reshape(-1, *sample.values.shape[1:])

    def interval(
        self, points: ArrayLike, level: float = 0.95, *, new: bool = False
    ) -> tuple[Floats, Floats]:
        """Pointwise `(lower, upper)` bounds at (m, 3) `points`, each in the shape of `predict`.

        They are for the true function, and allow for the bias of smoothing, so that the share
        `level` of them hold it on average over the domain. With `new` they are for a new
        observation. The noise may vary from place to place, but must be independent.
        """
        fitted = self.predict(points)
        if isinstance(level, bool) or not (isinstance(level, Real) and 0 < float(level) < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        sample = self._sample.scaled(self._scales)
        targets = checked_points(points) * self._scales
        reach = half_widths(self._system(), sample, self.penalty_, targets, level, new)
        return fitted - reach.reshape(fitted.shape), fitted + reach.reshape(fitted.shape)

    @property
    def residual_variance_(self) -> Floats | float:
        """The weighted sum of squared residuals over n − `edf_`; NaN if that is under 1."""
        sample = self._sample
        residuals = sample.values - self.spline_(sample.points)
        is_inside = ~np.isnan(residuals.reshape(len(residuals), -1)[:, 0])
        freedom = np.count_nonzero(is_inside) - self.edf_
        squares = sample.weights[is_inside] @ residuals[is_inside] ** 2
        return np.asarray(squares / (freedom if freedom >= 1 else np.nan))[()]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments."""
        known = self.get_params()
        for name in sorted(params.keys() - known.keys())[:1]:
            raise InputError(f"TPST has no parameter {name!r}. It has: {', '.join(known)}.")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.get_params().items())
        return f"{type(self).__name__}({arguments})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        targets = TargetTags(required=True, multi_output=True)
        return Tags("regressor", target_tags=targets, regressor_tags=RegressorTags())

    def _checked_orders(self) -> tuple[list[int], int | str]:
        """The degrees to try, and the smoothness."""
        automatic = _is(self.degree, "auto")
        highest = MAX_DEGREE
        if not automatic:
            highest = whole_number(self.degree, "degree", 1, MAX_DEGREE, ', or "auto"')
        smoothness = self.smoothness
        if smoothness is None:
            smoothness = "soft" if _is(self.mesh, "auto") else 1
        soft = _is(smoothness, "soft")
        order = 0
        if not soft:
            other = ', below the degree, or "soft"'
            order = whole_number(smoothness, "smoothness", 0, highest - 1, other)
        lowest = min(order + 2, highest) if automatic else highest
        return list(range(lowest, highest + 1))[:_N_AUTO_DEGREES], "soft" if soft else order

    def _choose_space(
        self, sample: Sample, degrees: list[int], smoothness: int | str, rng: np.random.Generator
    ) -> Refinement:
        if isinstance(self.mesh, Mesh):
            if len(degrees) == 1:
                return Refinement(self.mesh, degrees[0], [])
            return refine(self.mesh, sample, degrees, smoothness, rng)
        if not _is(self.mesh, "auto"):
            raise InputError(
                'mesh must be a Mesh, as from Mesh(vertices, tetrahedra), or "auto"; '
                f"got a {type(self.mesh).__name__}."
            )
        from neurotpst.meshers.cloud import mesh_from_points

        make_mesh = partial(mesh_from_points, sample.points)
        return refine(make_mesh, sample, degrees, smoothness, rng, is_cloud=True)

    def _system(self) -> DirectSystem:
        """The equations of the fit, which are not kept, for its errors."""
        spline = self.spline_
        sample = self._sample
        located = spline.mesh.locate(sample.points)
        mesh = spline.mesh
        if np.any(self._scales != 1):
            mesh = Mesh(mesh.vertices * self._scales, mesh.tetrahedra)
        system = DirectSystem(mesh, spline.degree, spline.smoothness, located, sample.weights)
        if np.count_nonzero(system.weights) - self.edf_ < 1:
            raise InputError(
                "The fit passes through its points, so no residuals are left to tell the noise. "
                "Use a larger penalty, or more points."
            )
        return system

    def _fitted_spline(self) -> Spline:
        if not hasattr(self, "spline_"):
            raise InputError("This TPST is not fitted yet. Call fit(points, values) first.")
        return self.spline_


def _is(value: object, word: str) -> bool:
    return isinstance(value, str) and value == word


def _report_outside(outside: Bools, sample: Sample, mesh: Mesh) -> None:
    def box(points: Floats) -> str:
        return " × ".join(f"[{axis.min():.4g}, {axis.max():.4g}]" for axis in points.T)

    if outside.all():
        raise InputError(
            f"No point lies inside the mesh. The points span {box(sample.points)} and the mesh "
            f"{box(mesh.vertices)}: check that both use the same coordinates and units."
        )
    if outside.any():
        messages.warn(
            f"{outside.sum():,} of {len(outside):,} points lie outside the mesh and are left out."
        )
