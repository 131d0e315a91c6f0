"""The soft spline on any mesh, with a penalty on its kinks, solved iteratively."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.messages import note, progress
from neurotpst.solve.iterative.space import SoftSpace
from neurotpst.solve.iterative.system import IterativeSystem
from neurotpst.solve.protocol import System
from neurotpst.spline.assembly import bytes_of_a_matrix
from neurotpst.spline.evaluate import evaluate
from neurotpst.spline.numbering import number_coefficients
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.backends.tetrahedra import in_tetrahedra
from neurotpst.volume.backends.tiles import LENGTHS_OF_OVERLAP, Tiler, block_numbers
from neurotpst.volume.memory import tile_that_fits

# Penalties are tried on about this many voxels, in blocks of that edge.
_SAMPLE_VOXELS = 250_000
_SAMPLE_EDGE = 32


class Kinks(Backend):
    """The unknowns are Bernstein coefficients, and each tetrahedron has a tensor."""

    def trials(self, observed: Bools) -> tuple[Callable[[Bools], System], Ints]:
        """A large volume is represented by blocks spread evenly through it."""
        meshed = self.meshed
        share = _SAMPLE_VOXELS / self.meshed.count
        # A block must hold many cells, and the sample must save most of the work.
        if share < 0.5 and meshed.cell_edge <= 4 * meshed.voxel_edge:
            blocks = block_numbers(meshed.centres, meshed.grid.shape, _SAMPLE_EDGE)
            # Every block has the same chance, and golden-ratio steps spread the chosen ones.
            mesh, located, voxels = meshed.restricted(blocks * (np.sqrt(5) - 1) / 2 % 1 < share)
            if observed[voxels].any():
                space = SoftSpace(mesh, self.form.degree, located)
                return lambda kept: IterativeSystem(space, self.weights(kept)), voxels
        return super().trials(observed)

    def _own_tensors(self, tensors: Floats) -> Floats:
        return in_tetrahedra(self.meshed, tensors)

    def _new_system(self, observed: Bools) -> System:
        meshed = self.meshed
        weights = self.weights(observed)
        # Not sooner, since a worker has other memory than the process that planned the run.
        if self._tiler is None and (fitting := tile_that_fits(meshed, self.form.degree)):
            note("The whole volume would not fit in memory, so it was solved in tiles.")
            self._tiler = Tiler(fitting, Workers())
        if self._tiler is None:
            return IterativeSystem(self._space, weights)
        return _TiledKinks(
            meshed, self.form.degree, weights, self._tiler, self._hole_depth(observed)
        )

    def _bytes_of_a_system(self) -> float:
        return bytes_of_a_matrix(self.meshed.mesh, self.form.degree)

    @cached_property
    def _space(self) -> SoftSpace:
        progress("Setting up the spline")
        return SoftSpace(self.meshed.mesh, self.form.degree, self.meshed.located)


@dataclass(frozen=True, eq=False)
class _TiledKinks:
    """A `System` whose every solve is cut into tiles of the one mesh."""

    meshed: MeshedMask
    degree: int
    weights: Floats
    tiler: Tiler
    hole_depth: float
    tensors: Floats | None = None
    careful: bool = False

    def steered(self, tensors: Floats | None, careful: bool = False) -> Self:
        return replace(self, tensors=tensors, careful=careful)

    def coefficients(
        self,
        values: Floats,
        penalty: float,
        tolerance: float | None = None,
        start: Floats | None = None,
    ) -> Floats:
        meshed = self.meshed

        def task(held: Bools, core: Ints) -> Callable[[], Floats]:
            mesh, located, voxels = meshed.restricted(held)
            tensors = None if self.tensors is None else self.tensors[held]
            tile = _Tile(mesh, self.degree, located, self.weights[voxels], tensors, self.careful)
            return partial(tile.solve, values[voxels], penalty, tolerance, core)

        coefficients = np.empty((self._numbering.max() + 1, values.shape[1]))
        overlap = partial(self._overlap, penalty)
        for core, solved in self.tiler.solve(meshed.centres, meshed.grid.shape, overlap, task):
            coefficients[self._numbering[core]] = solved
        return coefficients

    def fitted(self, coefficients: Floats) -> Floats:
        return evaluate(self.meshed.located, self._numbering, self.degree, coefficients)

    @cached_property
    def _numbering(self) -> Ints:
        return number_coefficients(self.meshed.mesh, self.degree)

    def _overlap(self, penalty: float, core: Ints) -> Floats:
        stiffest = 1.0
        grid = self.meshed.grid
        if self.tensors is not None:
            stiffest = np.quantile(np.trace(self.tensors[core], axis1=1, axis2=2), 0.95) / 2
        length = (penalty * stiffest**2 * grid.voxel_volume) ** (1 / 4)
        reach = 2 * self.meshed.cell_edge + 2 * self.hole_depth + LENGTHS_OF_OVERLAP * length
        return np.asarray(reach / grid.voxel_size)


class _Tile(NamedTuple):
    mesh: Mesh
    degree: int
    located: Located
    weights: Floats
    tensors: Floats | None
    careful: bool

    def solve(self, values: Floats, penalty: float, tolerance: float | None, core: Ints) -> Floats:
        """Return the (tetrahedra, m, k) coefficients in the tile's `core`."""
        system = IterativeSystem(SoftSpace(self.mesh, self.degree, self.located), self.weights)
        found = system.steered(self.tensors, self.careful).coefficients(values, penalty, tolerance)
        return np.asarray(found[number_coefficients(self.mesh, self.degree)[core]])
