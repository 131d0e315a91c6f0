"""Choosing the penalty of a direct fit: GCV with the exact trace, or block cross-validation."""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.estimate.choice import N_FOLDS, Criterion, PenaltyChoice, gcv_score
from neurotpst.runtime import messages
from neurotpst.solve.direct.system import DirectSystem

# The search runs over these powers of ten times the problem's natural penalty.
_DECADES = np.arange(-5.0, 10.0)
_HALVINGS = 3
# A costly search starts at this power, and ends so many decades past its best score.
_MIDDLE = 1
_PATIENCE = 3
# Sums of squares come from differences, so below this share of the total they are rounding.
_RESOLUTION = 1e-13
# Scores that differ by less than this share are a tie.
_TIE = 1e-8


def choose_penalty(
    system: DirectSystem, values: Floats, method: str, rng: np.random.Generator
) -> PenaltyChoice:
    """The one penalty for all columns of (n, k) `values`, by "gcv" or "block-cv"."""
    choice = search_penalty(system, values, method, rng)
    ties = choice.scores <= choice.scores.min() * (1 + _TIE)
    has_effect = system.space.degree > 1 or system.space.smoothness == "soft"
    if has_effect and choice.scores.any() and (ties[0] or ties[-1]):
        messages.warn(
            f"The penalty chosen by {method} is at the "
            + (
                "upper end of its range: the fit is as stiff as this spline can be. The data may "
                "hold little but noise, or the mesh may be finer than they need."
                if ties[-1]
                else "lower end of its range: the penalty smooths nothing. The mesh or the degree "
                "may be too coarse for the data, or the noise may be correlated or absent."
            )
        )
    return choice


def search_penalty(
    system: DirectSystem, values: Floats, method: str, rng: np.random.Generator
) -> PenaltyChoice:
    """`choose_penalty` without its warning, for trial fits."""
    sums = _SumsOfSquares(system, values.reshape(len(values), -1))
    criterion = _gcv(system, sums) if method == "gcv" else _block_cv(system, sums, rng)
    scores: dict[float, float] = {}

    def penalty_at(decade: float) -> float:
        return float(system.equations.scale * 10**decade)

    def best_of(decades: list[float]) -> float:
        for decade in decades:
            if decade not in scores and _DECADES[0] <= decade <= _DECADES[-1]:
                messages.progress(
                    "Choosing the penalty", len(scores), len(_DECADES) + 2 * _HALVINGS
                )
                scores[decade] = criterion(penalty_at(decade))
        return min(scores, key=lambda decade: (scores[decade], -decade))

    # Without a spectrum each score costs a factorisation, so the search stops once it loses.
    patience = _PATIENCE if method == "gcv" and system.spectrum is None else len(_DECADES)
    for decades in (_DECADES[_DECADES >= _MIDDLE], _DECADES[_DECADES < _MIDDLE][::-1]):
        for decade in decades.tolist():
            best = best_of([decade])
            if abs(decade - best) >= patience and scores[decade] > scores[best] * (1 + _TIE):
                break
    if not np.isfinite(scores[best]):
        raise InputError(
            f"There are too few points ({np.count_nonzero(system.weights):,}) for "
            f"{method} with this spline. Give the penalty as a number, or use a coarser mesh."
        )
    for halving in range(1, _HALVINGS + 1):
        best = best_of([best - 0.5**halving, best + 0.5**halving])
    tried = sorted(decade for decade in scores if np.isfinite(scores[decade]))
    penalties, curve = np.array([(penalty_at(decade), scores[decade]) for decade in tried]).T
    return PenaltyChoice(penalty_at(best), method, penalties, curve)


class _SumsOfSquares:
    """Each tetrahedron's residual sum of squares for any spline, without visiting the points."""

    def __init__(self, system: DirectSystem, values: Floats) -> None:
        self._numbering = system.space.numbering
        self._gram = system.equations.gram
        centred = system.centred(values)[0]
        self.moments = system.moments(centred)
        self.right_sides = system.space.sum_shared(self.moments)
        squares = np.einsum("nk,nk,n->n", centred, centred, system.weights)
        owners = np.maximum(system.located.tetrahedra, 0)
        self.totals = np.bincount(owners, squares, minlength=len(self._numbering))
        self.floor = _RESOLUTION * float(squares.sum())

    def residual(self, coefficients: Floats) -> Floats:
        """The (T,) sums, over all responses."""
        local = coefficients[self._numbering]
        change = np.einsum("tmk,tmk->t", local, self._gram @ local - 2 * self.moments)
        return np.asarray(self.totals + change)


def _gcv(system: DirectSystem, sums: _SumsOfSquares) -> Criterion:
    n_points = int(np.count_nonzero(system.weights))
    spectrum = system.spectrum
    power = np.empty(0) if spectrum is None else spectrum.power(sums.right_sides)

    def score(penalty: float) -> float:
        if spectrum is None:
            residual = sums.residual(system.equations.solve(sums.right_sides, penalty)).sum()
            edf = system.edf(penalty)
        else:
            explained, edf = spectrum.explained_and_edf(power, penalty)
            residual = sums.totals.sum() - explained
        return gcv_score(max(float(residual), sums.floor), n_points, edf)

    return score


def _block_cv(system: DirectSystem, sums: _SumsOfSquares, rng: np.random.Generator) -> Criterion:
    """The mean squared error in held-out tetrahedra, which are dealt at random into five folds."""
    owners = system.located.tetrahedra[system.weights > 0]
    counts = np.bincount(owners, minlength=len(sums.totals))
    fold_of = np.full(len(counts), -1)
    fold_of[counts > 0] = rng.permutation(np.count_nonzero(counts)) % N_FOLDS
    folds = []
    for fold in range(N_FOLDS):
        equations, held_out = system.without(fold_of == fold)
        if held_out.any():
            right_sides = system.space.sum_shared(sums.moments * ~held_out[:, None, None])
            folds.append((equations, right_sides, held_out))
    if not folds:
        raise InputError(
            "block-cv holds out whole tetrahedra, and too few of them hold data. "
            "Use a finer mesh, or the penalty gcv."
        )
    n_held_out = sum(int(counts[held_out].sum()) for _, _, held_out in folds)

    def score(penalty: float) -> float:
        error = 0.0
        for equations, right_sides, held_out in folds:
            error += sums.residual(equations.solve(right_sides, penalty))[held_out].sum()
            equations.release()
        return max(error, sums.floor) / n_held_out

    return score
