"""The finest lattice with roughness by differences between voxels, which needs no mesh."""

from collections.abc import Callable
from functools import partial

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.solve.differences.system import DifferenceSystem, Solver, solver
from neurotpst.solve.protocol import System
from neurotpst.spline.counts import finest_lattice_counts
from neurotpst.spline.interpolation import interpolating
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.backends.tiles import LENGTHS_OF_OVERLAP, Tiler

_MAX_VOXELS_MEASURED = 1_000_000
_COLUMN_EDGE = 16


class Differences(Backend):
    """The unknowns are the spline's values at the voxels."""

    roughness = "differences"
    steering_reach = 0.6
    is_voxelwise = True
    # Columns are solved one at a time, so a wide batch would only take memory.
    n_draws_at_once = 4

    def trials(self, observed: Bools) -> tuple[Callable[[Bools], System], Ints]:
        """A penalty names a filter with kinks, so it is tried with them."""
        from neurotpst.volume.backends.kinks import Kinks

        return Kinks(self.meshed, self.form, self._tiler).trials(observed)

    def sample(self) -> tuple[Backend, Ints | slice]:
        """A large volume is represented by evenly spaced columns, side by side."""
        meshed = self.meshed
        if meshed.count < _MAX_VOXELS_MEASURED:
            return super().sample()
        phases = [
            np.arange(length) % (3 * _COLUMN_EDGE) - _COLUMN_EDGE
            for length in meshed.grid.shape[:2]
        ]
        # The plane after each column is left empty, which parts it from the next.
        rows = [np.flatnonzero((phase >= 0) & (phase <= _COLUMN_EDGE)) for phase in phases]
        is_column = np.outer(
            *(phase[kept] < _COLUMN_EDGE for phase, kept in zip(phases, rows, strict=True))
        )
        regions = meshed.regions[np.ix_(*rows)] * is_column[..., None]
        if np.count_nonzero(regions) < meshed.count / 20:
            return super().sample()
        voxels = voxels_of(regions > 0, regions, Grid(regions.shape, meshed.grid.affine))
        part = Differences(MeshedMask.of(voxels, meshed.plan, soft=True), self.form, None)
        return part, meshed.numbers[np.ix_(*rows)][regions > 0]

    def counts(self) -> tuple[int, int, int]:
        """Return the numbers of vertices, tetrahedra and coefficients, without making the mesh."""
        return finest_lattice_counts(self.meshed.regions)

    @staticmethod
    def in_bernstein_form(meshed: MeshedMask, unknowns: Floats) -> Floats:
        """Return the coefficients of the quadratic splines through the (n, k) `unknowns`."""
        return interpolating(meshed.mesh, meshed.located, unknowns)

    def _new_system(self, observed: Bools) -> System:
        if self._tiler is None:
            return DifferenceSystem(self.meshed, observed)
        return _TiledDifferences(self.meshed, observed, self._tiler, self._hole_depth(observed))

    def _bytes_of_a_system(self) -> float:
        return 0


class _TiledDifferences(DifferenceSystem):
    _columns_at_once = False

    def __init__(
        self, meshed: MeshedMask, observed: Bools, tiler: Tiler, hole_depth: float
    ) -> None:
        super().__init__(meshed, observed)
        self._tiler = tiler
        self._hole_depth = hole_depth

    def _solver(self, penalty: float) -> Solver:
        meshed = self.meshed
        tensors, factor = self._scaled(penalty)
        places = np.argwhere(meshed.mask)
        regions = meshed.regions[meshed.mask]
        least = 4 + 2 * self._hole_depth / meshed.grid.voxel_size

        def overlap(core: Ints) -> Floats:
            lengths = np.sqrt(factor * np.quantile(tensors[core, :3], 0.95, axis=0))
            return np.asarray(np.ceil(least + LENGTHS_OF_OVERLAP * lengths))

        def task(values: Floats, tolerance: float, held: Bools, core: Ints) -> Callable[[], Floats]:
            box = np.zeros(np.ptp(places[held], axis=0) + 1, np.int32)
            box[tuple((places[held] - places[held].min(axis=0)).T)] = regions[held]
            voxels = voxels_of(box > 0, box, Grid(box.shape, np.eye(4)))
            make = partial(solver, voxels, self.observed[held], tensors[held], factor)
            return partial(_solve_tile, make, values[held], tolerance, core)

        def solve(values: Floats, tolerance: float, _start: Floats | None) -> Floats:
            fits = np.empty(len(values), np.float32)
            tile_task = partial(task, values, tolerance)
            for core, solved in self._tiler.solve(places, meshed.grid.shape, overlap, tile_task):
                fits[core] = solved
            return fits

        return solve


def _solve_tile(make: Callable[[], Solver], values: Floats, tolerance: float, core: Ints) -> Floats:
    return make()(values, tolerance, None)[core]
