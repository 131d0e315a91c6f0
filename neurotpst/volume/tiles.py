"""Fitting a large volume in overlapping tiles of one mesh, each a task of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import NamedTuple, Self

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
from neurotpst.solve.protocol import random_trace
from neurotpst.spline.at_points import BasisAtPoints
from neurotpst.spline.numbering import number_coefficients

# A voxel's influence falls by e over about 1.4 smoothing lengths.
_LENGTHS_OF_OVERLAP = 6


def restrict(meshed: MeshedMask, keep: Bools) -> tuple[Mesh, Located, Ints]:
    """The tetrahedra that `keep` selects, the voxels located in them, and those voxels' numbers."""
    voxels = np.flatnonzero(keep[meshed.located.tetrahedra])
    located = meshed.located.subset(voxels)
    owners = (np.cumsum(keep) - 1)[located.tetrahedra]
    return meshed.mesh.subset(keep), Located(owners, located.barycentric), voxels


@dataclass(frozen=True, eq=False)
class _Tile:
    mesh: Mesh
    degree: int
    located: Located
    weights: Floats
    tensors: Floats | None
    careful: bool
    values: Floats
    penalty: float
    tolerance: float | None
    core: Bools


def _solve(tile: _Tile) -> Floats:
    """The (core tetrahedra, m, k) coefficients."""
    space = SoftSpace(tile.mesh, tile.degree, tile.located)
    system = IterativeSystem(space, tile.weights).steered(tile.tensors, tile.careful)
    coefficients = system.coefficients(tile.values, tile.penalty, tile.tolerance)
    return np.asarray(coefficients[number_coefficients(tile.mesh, tile.degree)[tile.core]])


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
        self,
        values: Floats,
        penalty: float,
        tolerance: float | None = None,
        start: Floats | None = None,
    ) -> Floats:
        """The (n_coefficients, k) fits. Each tetrahedron takes those of the tile that holds it."""

        def tiles() -> Iterator[_Tile]:
            for core in self._cores:
                keep = self._around(core, penalty)
                mesh, located, voxels = restrict(self.meshed, keep)
                tensors = None if self.tensors is None else self.tensors[keep]
                data = self.weights[voxels], tensors, self.careful, values[voxels]
                is_core = np.isin(np.flatnonzero(keep), core)
                yield _Tile(mesh, self.degree, located, *data, penalty, tolerance, is_core)

        coefficients = np.empty((self._numbering.max() + 1, values.shape[1]))
        for done, solved in enumerate(self.workers.map(_solve, tiles())):
            progress("Fitting tiles", done + 1, len(self._cores))
            coefficients[self._numbering[self._cores[done]]] = solved
        return coefficients

    def fitted(self, coefficients: Floats) -> Floats:
        """The (n, k) values at the voxels."""
        return BasisAtPoints(self.meshed.located, self._numbering, self.degree).values(coefficients)

    def trace(self, penalty: float, probes: Floats, smoothed: Floats) -> float:
        """The effective degrees of freedom, from the fit `smoothed` to white `probes`."""
        return random_trace(self.weights, probes, smoothed)

    @cached_property
    def _numbering(self) -> Ints:
        return number_coefficients(self.meshed.mesh, self.degree)

    @cached_property
    def _cores(self) -> list[Ints]:
        """Each tile's own tetrahedra."""
        return _groups(block_numbers(self.meshed.centres, self.meshed.grid.shape, self.edge))

    def _around(self, core: Ints, penalty: float) -> Bools:
        meshed = self.meshed
        stiffest = 1.0
        if self.tensors is not None:
            stiffest = np.quantile(np.trace(self.tensors[core], axis1=1, axis2=2), 0.95) / 2
        length = (penalty * stiffest**2 * meshed.grid.voxel_volume) ** (1 / 4)
        overlap = 2 * meshed.cell_edge + 2 * self.hole_depth + _LENGTHS_OF_OVERLAP * length
        margin, centres = overlap / meshed.grid.voxel_size, meshed.centres
        low, high = centres[core].min(axis=0) - margin, centres[core].max(axis=0) + margin
        return np.asarray(((centres >= low) & (centres <= high)).all(axis=1))


class TiledDifferences(DifferenceSystem):
    """A `DifferenceSystem` whose solves are cut up in the same way."""

    _columns_at_once = False

    def __init__(
        self, meshed: MeshedMask, observed: Bools, edge: int, hole_depth: float, workers: Workers
    ) -> None:
        super().__init__(meshed, observed)
        self._edge, self._hole_depth, self._workers = edge, hole_depth, workers

    def _solver(self, penalty: float) -> Solver:
        return partial(self._in_tiles, *self._scaled(penalty))

    def _in_tiles(
        self, tensors: Floats, factor: float, values: Floats, tolerance: float, start: Floats | None
    ) -> Floats:
        meshed, mask = self.meshed, self.meshed.mask
        numbers = np.cumsum(mask, dtype=np.int32).reshape(mask.shape) - 1
        cuts = [np.linspace(0, n, -(-n // self._edge) + 1, dtype=int) for n in mask.shape]
        cubes = [np.transpose(ends) for ends in product(*map(pairwise, cuts))]
        cubes = [cube for cube in cubes if mask[tuple(map(slice, *cube))].any()]

        def within(lows: Ints, highs: Ints) -> tuple[Ints, Ints]:
            box = tuple(map(slice, np.maximum(lows, 0), highs))
            return meshed.regions[box], numbers[box][mask[box]]

        def tiles() -> Iterator[_Box]:
            for lows, highs in cubes:
                core = within(lows, highs)[1]
                lengths = np.sqrt(factor * np.quantile(tensors[core, :3], 0.95, axis=0))
                holes = 2 * self._hole_depth / meshed.grid.voxel_size
                margin = np.ceil(4 + holes + _LENGTHS_OF_OVERLAP * lengths).astype(int)
                regions, own = within(lows - margin, highs + margin)
                data = self.observed[own], factor * tensors[own], values[own]
                yield _Box(regions, *data, tolerance, np.searchsorted(own, core))

        fits = np.empty(len(values), np.float32)
        for done, solved in enumerate(self._workers.map(_solve_box, tiles())):
            progress("Fitting tiles", done + 1, len(cubes))
            fits[within(*cubes[done])[1]] = solved
        return fits


class _Box(NamedTuple):
    regions: Ints
    observed: Bools
    tensors: Floats
    values: Floats
    tolerance: float
    core: Ints


def _solve_box(box: _Box) -> Floats:
    inside = box.regions > 0
    voxels = voxels_of(inside, box.regions, Grid(inside.shape, np.eye(4)))
    return solver(voxels, box.observed, box.tensors, 1.0)(box.values, box.tolerance, None)[box.core]


def _groups(numbers: Ints) -> list[Ints]:
    """The places of each number that occurs."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def block_numbers(positions: Floats | Ints, shape: tuple[int, ...], edge: int) -> Ints:
    """Each (n, 3) position's block, when a grid is cut evenly into blocks of at most `edge`."""
    counts = np.ceil(np.divide(shape, edge)).astype(int)
    blocks = np.clip((positions + 0.5) * (counts / shape), 0, counts - 1).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(blocks.T), tuple(counts)))
