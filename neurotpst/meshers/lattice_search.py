"""Placing a lattice so that it fits a mask tightly."""

from dataclasses import dataclass

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.meshers.sizes import miss
from neurotpst.meshers.surface import outer_voxels

# Counts within this share of the one asked for are equally good.
_TOLERANCE = 0.05
# A cell's edges differ from a cube's by up to this factor.
_STRETCH = 1.2


@dataclass(frozen=True, eq=False)
class _TrialLattice:
    """Cells of `steps` voxels, with a vertex `phase` cells from the mask's middle."""

    steps: Floats
    phase: Floats
    count: int


def lattice_of_size(mask: Bools, grid: Grid, cell_size: float) -> Mesh:
    """Of the lattices of `cell_size` mm that were tried, the one with the fewest tetrahedra."""
    search = _Search(mask, grid, cell_size / grid.voxel_size)
    # The pattern of mirrored cells repeats every two cells.
    phases = np.random.default_rng(0).uniform(0, 2, (search.n_trials // 4, 3))
    trials = [search.trial(search.steps, phase) for phase in [np.zeros(3), *phases]]
    return search.mesh(min(trials, key=lambda trial: trial.count))


def lattice_of_count(mask: Bools, grid: Grid, n_tetrahedra: int) -> Mesh:
    """Of the lattices of about `n_tetrahedra` that were tried, the one of least volume."""
    edge = (6 * np.count_nonzero(mask) * grid.voxel_volume / n_tetrahedra) ** (1 / 3)
    search = _Search(mask, grid, edge / grid.voxel_size)

    def cost(trial: _TrialLattice) -> float:
        off_count = max(0.0, miss(trial.count, n_tetrahedra) - _TOLERANCE)
        return float(np.log(trial.count * trial.steps.prod()) + 3 * off_count)

    # Cells at the border stick out, so the first guess has too many: correct the size first.
    trials = [search.trial(search.steps, np.zeros(3))]
    while len(trials) < 10 and miss(trials[-1].count, n_tetrahedra) > _TOLERANCE:
        scale = (trials[-1].count / n_tetrahedra) ** (1 / 3)
        trials.append(search.trial(trials[-1].steps * min(scale, 2), np.zeros(3)))
    best = min(trials, key=cost)
    rng = np.random.default_rng(0)
    # Anywhere at first, then ever closer to the best so far.
    for spread in np.minimum(1, np.geomspace(8, 0.03, search.n_trials)):
        size = best.steps.prod() ** (1 / 3) * (best.count / n_tetrahedra) ** (spread / 3)
        stretch = np.log(best.steps * grid.voxel_size) + rng.normal(0, 0.1 * spread, 3)
        stretch = np.clip(stretch - stretch.mean(), -np.log(_STRETCH), np.log(_STRETCH))
        shape = np.exp(stretch) / grid.voxel_size
        steps = shape * size / shape.prod() ** (1 / 3) * np.exp(rng.normal(-0.005, 0.01))
        trial = search.trial(steps, best.phase + rng.uniform(-spread, spread, 3))
        best = min(best, trial, key=cost)
    return search.mesh(best)


class _Search:
    """Counts the tetrahedra of lattices with cells of about `steps` voxels."""

    def __init__(self, mask: Bools, grid: Grid, steps: Floats) -> None:
        self.mask = mask
        self.grid = grid
        self.steps = steps
        # A coarse tetrahedron that holds a voxel holds an outer one or one of a sparse sample.
        self._sample = outer_voxels(mask)
        sparse = tuple(slice(None, None, max(1, int(step / 4))) for step in steps)
        self._sample[sparse] = mask[sparse]
        self._indices = outer = np.argwhere(self._sample)
        self._middle = np.rint((outer.min(axis=0) + outer.max(axis=0)) / 2)
        # The finer the lattice, the less its placement matters.
        n_cells = np.count_nonzero(mask) / steps.prod()
        self.n_trials = int(min(200, 30_000 / max(n_cells, 1)))

    def trial(self, steps: Floats, phase: Floats) -> _TrialLattice:
        origin = self._middle + phase * steps
        mesh, _ = lattice_mesh(self._sample, self.grid, steps, origin, self._indices)
        return _TrialLattice(steps, phase, len(mesh.tetrahedra))

    def mesh(self, trial: _TrialLattice) -> Mesh:
        origin = self._middle + trial.phase * trial.steps
        return lattice_mesh(self.mask, self.grid, trial.steps, origin)[0]
