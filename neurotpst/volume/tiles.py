"""Fitting a large volume in overlapping tiles of one mesh, each a task of its own."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import progress
from neurotpst.solve.differences.system import DifferenceSystem, Solver, solver
from neurotpst.solve.iterative.space import SoftSpace
from neurotpst.solve.iterative.system import IterativeSystem
from neurotpst.spline.evaluate import evaluate
from neurotpst.spline.numbering import number_coefficients

# A voxel's influence falls by e over about 1.4 smoothing lengths.
_LENGTHS_OF_OVERLAP = 6


def restrict(meshed: MeshedMask, keep: Bools) -> tuple[Mesh, Located, Ints]:
    """The tetrahedra that `keep` selects, the voxels located in them, and those voxels' numbers."""
    voxels = np.flatnonzero(keep[meshed.located.tetrahedra])
    located = meshed.located.subset(voxels)
    owners = (np.cumsum(keep, dtype=np.int32) - 1)[located.tetrahedra]
    return meshed.mesh.subset(keep), Located(owners, located.barycentric), voxels


@dataclass(frozen=True, eq=False)
class TiledSystem:
    """An `IterativeSystem` whose solves are cut into cubes of `edge` voxels.

    `hole_depth`, in mm, is the furthest that a voxel lies from data.
    """

    meshed: MeshedMask
    degree: int
    weights: Floats
    edge: int
    hole_depth: float
    workers: Workers
    tensors: Floats | None = None
    careful: bool = False

    def steered(self, tensors: Floats | None, careful: bool = False) -> Self:
        """The same data under another penalty."""
        return replace(self, tensors=tensors, careful=careful)

    def coefficients(
        self, values: Floats, penalty: float, tolerance: float | None = None
    ) -> Floats:
        """The (n_coefficients, k) fits. Each tetrahedron takes those of the tile that holds it."""
        meshed, centres = self.meshed, self.meshed.centres
        cores = _groups(block_numbers(centres, meshed.grid.shape, self.edge))

        def task(core: Ints) -> Callable[[], Floats]:
            keep = _around(centres, core, self._overlap(core, penalty) / meshed.grid.voxel_size)
            mesh, located, voxels = restrict(meshed, keep)
            tensors = None if self.tensors is None else self.tensors[keep]
            own = np.searchsorted(np.flatnonzero(keep), core)
            tile = _Tile(mesh, self.degree, located, self.weights[voxels], tensors, self.careful)
            return partial(tile.solve, values[voxels], penalty, tolerance, own)

        coefficients = np.empty((self._numbering.max() + 1, values.shape[1]))
        for core, solved in _in_tiles(self.workers, task, cores):
            coefficients[self._numbering[core]] = solved
        return coefficients

    def fitted(self, coefficients: Floats) -> Floats:
        """The (n, k) values at the voxels."""
        return evaluate(self.meshed.located, self._numbering, self.degree, coefficients)

    @cached_property
    def _numbering(self) -> Ints:
        return number_coefficients(self.meshed.mesh, self.degree)

    def _overlap(self, core: Ints, penalty: float) -> float:
        stiffest = 1.0
        if self.tensors is not None:
            stiffest = np.quantile(np.trace(self.tensors[core], axis1=1, axis2=2), 0.95) / 2
        length: float = (penalty * stiffest**2 * self.meshed.grid.voxel_volume) ** (1 / 4)
        return 2 * self.meshed.cell_edge + 2 * self.hole_depth + _LENGTHS_OF_OVERLAP * length


class _Tile(NamedTuple):
    mesh: Mesh
    degree: int
    located: Located
    weights: Floats
    tensors: Floats | None
    careful: bool

    def solve(self, values: Floats, penalty: float, tolerance: float | None, core: Ints) -> Floats:
        """The (tetrahedra, m, k) coefficients in its `core`."""
        system = IterativeSystem(SoftSpace(self.mesh, self.degree, self.located), self.weights)
        found = system.steered(self.tensors, self.careful).coefficients(values, penalty, tolerance)
        return np.asarray(found[number_coefficients(self.mesh, self.degree)[core]])


class TiledDifferences(DifferenceSystem):
    """A `DifferenceSystem` whose solves are cut up in the same way."""

    _columns_at_once = False

    def __init__(
        self, meshed: MeshedMask, observed: Bools, edge: int, hole_depth: float, workers: Workers
    ) -> None:
        super().__init__(meshed, observed)
        self._edge, self._hole_depth, self._workers = edge, hole_depth, workers

    def _solver(self, penalty: float) -> Solver:
        meshed, (tensors, factor) = self.meshed, self._scaled(penalty)
        places, regions = np.argwhere(meshed.mask), meshed.regions[meshed.mask]
        cores = _groups(block_numbers(places, meshed.grid.shape, self._edge))
        least = 4 + 2 * self._hole_depth / meshed.grid.voxel_size

        def task(values: Floats, tolerance: float, core: Ints) -> Callable[[], Floats]:
            lengths = np.sqrt(factor * np.quantile(tensors[core, :3], 0.95, axis=0))
            margin = np.ceil(least + _LENGTHS_OF_OVERLAP * lengths)
            own = np.flatnonzero(_around(places, core, margin))
            box = np.zeros(np.ptp(places[own], axis=0) + 1, np.int32)
            box[tuple((places[own] - places[own].min(axis=0)).T)] = regions[own]
            voxels = voxels_of(box > 0, box, Grid(box.shape, np.eye(4)))
            make = partial(solver, voxels, self.observed[own], tensors[own], factor)
            return partial(_solve_box, make, values[own], tolerance, np.searchsorted(own, core))

        def solve(values: Floats, tolerance: float, _start: Floats | None) -> Floats:
            fits = np.empty(len(values), np.float32)
            for core, solved in _in_tiles(self._workers, partial(task, values, tolerance), cores):
                fits[core] = solved
            return fits

        return solve


def _solve_box(make: Callable[[], Solver], values: Floats, tolerance: float, core: Ints) -> Floats:
    return make()(values, tolerance, None)[core]


def _in_tiles(workers: Workers, task: Any, cores: list[Ints]) -> Iterator[tuple[Ints, Floats]]:
    """Each core with its solution. `task` makes a call of it, which holds only its own data."""
    for done, solved in enumerate(workers.map(operator.call, map(task, cores))):
        progress("Fitting tiles", done + 1, len(cores))
        yield cores[done], solved


def _around(positions: Floats | Ints, core: Ints, margin: Floats) -> Bools:
    low, high = positions[core].min(axis=0) - margin, positions[core].max(axis=0) + margin
    return np.asarray(((positions >= low) & (positions <= high)).all(axis=1))


def _groups(numbers: Ints) -> list[Ints]:
    """The places of each number that occurs."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def block_numbers(positions: Floats | Ints, shape: tuple[int, ...], edge: int) -> Ints:
    """Each (n, 3) position's block, when a grid is cut evenly into blocks of at most `edge`."""
    counts = np.ceil(np.divide(shape, edge)).astype(int)
    blocks = np.clip((positions + 0.5) * (counts / shape), 0, counts - 1).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(blocks.T), tuple(counts)))
