"""Choosing the mesh and the degree from coarse to fine (section 5.3 of the paper)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.estimate.penalty import search_penalty
from neurotpst.estimate.sample import Sample
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.sizes import DEFAULT_TETRAHEDRA
from neurotpst.runtime import messages
from neurotpst.solve.direct.system import DirectSystem

_COARSEST = 50
_HELD_OUT = 0.2
_FEWEST_POINTS = 50
_POINTS_PER_TETRAHEDRON = 10
# A mesher's error does not fall steadily with size, so one step without gain is forgiven.
_PATIENCE = 2
# Without noise the error falls for ever. Below this share of the variance, it counts as gone.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class Refinement:
    """The chosen `mesh` and `degree`, and each trial's `n_tetrahedra`, `degree` and `error`."""

    mesh: Mesh
    degree: int
    trials: list[dict[str, float]]


def refine(
    make_mesh: Callable[[int], Mesh] | Mesh,
    sample: Sample,
    degrees: Sequence[int],
    smoothness: int | str,
    rng: np.random.Generator,
    is_cloud: bool = False,
) -> Refinement:
    """Double the number of tetrahedra until the error at held-out points stops falling.

    On each mesh the `degrees` are tried in turn, for as long as they gain. A fixed `Mesh` in
    place of `make_mesh` leaves only the degree to choose. If the sample `is_cloud`, the meshes go
    on at least to the size that keeps its gaps open, and there is a warning if exact smoothness
    makes the winner clearly worse than a soft spline.
    """
    contest = _Contest(sample, smoothness, rng)
    most = len(sample.points) // _POINTS_PER_TETRAHEDRON
    least = min(most, DEFAULT_TETRAHEDRA) * is_cloud
    meshes = [make_mesh] if isinstance(make_mesh, Mesh) else _meshes(make_mesh, least, most)
    # What is wrong with the winner is said when it is fitted. The others are of no concern.
    with messages.silenced():
        try:
            contest.run(iter(meshes), degrees, least)
            obstacle = None
        except InputError as error:
            obstacle = error
    if contest.best is None:
        raise obstacle or InputError("No mesh could be tried.")
    if obstacle is not None:
        messages.warn(f"Refinement stopped before the held-out error had settled. {obstacle}")
    if is_cloud and smoothness not in (0, "soft") and contest.loses_to_soft(contest.best):
        messages.warn(
            f"On these meshes, smoothness {smoothness} leaves degree {contest.best.degree} too few "
            "free parameters: a soft spline predicts held-out points better. Raise the degree, or "
            'use the smoothness "soft".'
        )
    return Refinement(contest.best.mesh, contest.best.degree, contest.trials)


@dataclass(frozen=True, eq=False)
class _Trial:
    mesh: Mesh
    degree: int
    errors: Floats


class _Contest:
    """Fits by GCV to four fifths of the points, and keeps the best on the other fifth."""

    def __init__(self, sample: Sample, smoothness: int | str, rng: np.random.Generator) -> None:
        count = len(sample.points)
        if count < _FEWEST_POINTS:
            raise InputError(
                f"Choosing the mesh or the degree takes at least {_FEWEST_POINTS} points, not "
                f"{count}. Give a mesh and a degree."
            )
        self._sample = sample
        self._smoothness = smoothness
        self._rng = rng
        self._held_out = rng.permutation(count) < _HELD_OUT * count
        self._negligible = _NEGLIGIBLE * sample.columns.var(axis=0).sum() * sample.weights.mean()
        self.best: _Trial | None = None
        self.trials: list[dict[str, float]] = []

    def run(self, meshes: Iterator[Mesh], degrees: Sequence[int], least: int) -> None:
        """Try the meshes until `_PATIENCE` in a row, of about `least` or more, bring no gain."""
        idle = 0
        while idle < _PATIENCE and (mesh := next(meshes, None)) is not None:
            idle = idle + (2 * len(mesh.tetrahedra) > least)
            previous = None
            for degree in degrees:
                trial = self._try(mesh, degree, self._smoothness)
                error = float(np.nanmean(trial.errors))
                self.trials.append(
                    {"n_tetrahedra": len(mesh.tetrahedra), "degree": degree, "error": error}
                )
                if self._gains(trial, self.best):
                    self.best = trial
                    idle = 0
                elif not self._gains(trial, previous):
                    break
                previous = trial

    def loses_to_soft(self, trial: _Trial) -> bool:
        """Whether a soft cubic spline on the same mesh gains clearly over this `trial`."""
        with messages.silenced():
            return self._gains(self._try(trial.mesh, 3, "soft"), trial, n_errors=2)

    def _try(self, mesh: Mesh, degree: int, smoothness: int | str) -> _Trial:
        sample = self._sample
        held_out = self._held_out
        messages.progress(f"Trying degree {degree} on {len(mesh.tetrahedra):,} tetrahedra")
        located = mesh.locate(sample.points)
        system = DirectSystem(mesh, degree, smoothness, located, sample.weights * ~held_out)
        penalty = search_penalty(system, sample.columns, "gcv", self._rng).penalty
        misses = system.fitted(system.coefficients(sample.columns, penalty)) - sample.columns
        errors = np.square(misses[held_out]).sum(axis=1) * sample.weights[held_out]
        return _Trial(mesh, degree, errors)

    def _gains(self, trial: _Trial, rival: _Trial | None, n_errors: int = 1) -> bool:
        """Whether the error falls by more than so many SEs of the paired differences."""
        if rival is None:
            return True
        gains = rival.errors - trial.errors
        gains = gains[np.isfinite(gains)]
        return bool(
            gains.mean() > max(n_errors * gains.std() / np.sqrt(len(gains)), self._negligible)
        )


def _meshes(make_mesh: Callable[[int], Mesh], least: int, most: int) -> Iterator[Mesh]:
    """Ever finer meshes up to the size `most`, among them one of the size `least`.

    A mesher that cannot go as coarse as asked gives no repeats.
    """
    asked = _COARSEST
    made = 0
    while not made or asked <= most:
        mesh = make_mesh(asked)
        if len(mesh.tetrahedra) > made or (asked == least and len(mesh.tetrahedra) != made):
            made = len(mesh.tetrahedra)
            yield mesh
        doubled = 2 * max(asked, made)
        asked = least if asked < least < doubled else doubled
