"""The linear systems of one meshed mask: set up once, and kept from frame to frame."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self, cast

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.meshers.meshed_mask import FINEST, MeshedMask
from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.limits import MAX_ITERATIVE_DEGREE
from neurotpst.runtime.machine import memory_limit
from neurotpst.runtime.messages import note, progress
from neurotpst.solve.differences.system import DifferenceSystem
from neurotpst.solve.iterative.space import SoftSpace
from neurotpst.solve.iterative.system import IterativeSystem
from neurotpst.solve.protocol import System
from neurotpst.spline.interpolation import interpolating
from neurotpst.volume.adaptive.tetrahedra import in_tetrahedra
from neurotpst.volume.amount.width import Yardstick
from neurotpst.volume.memory import BASE, bytes_of_a_fit, bytes_of_the_matrix, tile_that_fits
from neurotpst.volume.tiles import TiledDifferences, TiledSystem, block_numbers, restrict

if TYPE_CHECKING:
    from neurotpst.solve.direct.system import DirectSystem

PenaltySearch = Callable[[Floats, str, np.random.Generator], PenaltyChoice]

_SAMPLE_VOXELS, _SAMPLE_EDGE = 250_000, 32
# Inside holes deeper than this many voxels, sweeps alone converge too slowly.
_DEEP_HOLE = 3


class Smoother:
    """Makes the systems for a spline of `degree` and `smoothness` on the `meshed` mask."""

    def __init__(
        self,
        meshed: MeshedMask,
        degree: int,
        smoothness: int | str,
        tiling: tuple[int, Workers] | None,
    ) -> None:
        self.meshed, self.degree, self.smoothness, self._tiling = meshed, degree, smoothness, tiling
        self.is_direct = smoothness != "soft" or degree > MAX_ITERATIVE_DEGREE
        self._latest: tuple[Bools, System] | None = None
        self.tensors: Floats | None = None

    def has_room_for(self, count: int) -> bool:
        """Whether so many fits can run side by side, each on a `twin`."""
        if self.is_direct or self._tiling is not None:
            return False
        each = bytes_of_a_fit(self.meshed) + bytes_of_the_matrix(self.meshed, self.degree)
        return BASE + count * each < memory_limit()

    def twin(self, tensors: Floats | None) -> Self:
        """It shares the set-up, and has systems of its own, steered by any (T, 3, 3) `tensors`."""
        other = copy(self)
        other.tensors, other._latest = tensors, None
        return other

    @cached_property
    def yardstick(self) -> Yardstick:
        """What measures a filter's width on this mask."""
        return Yardstick(self.meshed)

    def system(self, observed: Bools) -> System:
        """The system for the (n,) voxels that are `observed`."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], observed):
            system = self._new_system(observed)
            system = system if self.tensors is None else system.steered(self.tensors)
            self._latest = latest = observed, system
        return latest[1]

    def steered(self, observed: Bools, tensors: Floats, careful: bool = False) -> System:
        """The same, steered by the voxels' (n, 6) `tensors`, which are per voxel step."""
        own = tensors if self.meshed.by_differences else in_tetrahedra(self.meshed, tensors)
        return self.system(observed).steered(own, careful)

    def in_bernstein_form(self, unknowns: Floats) -> Floats:
        """The spline's (n_coefficients, k) coefficients, from what its systems solve for."""
        if not self.meshed.by_differences:
            return unknowns
        return interpolating(self.meshed.mesh, self.meshed.located, unknowns)

    def trials(self, observed: Bools) -> tuple[Callable[[Bools], System], Ints]:
        """Where to try penalties: a maker of systems, and its voxels' numbers.

        A large volume is represented by blocks spread evenly through it.
        """
        meshed, share = self.meshed, _SAMPLE_VOXELS / self.meshed.count
        # A block must hold many cells, and the sample must save most of the work.
        if not self.is_direct and share < 0.5 and meshed.cell_edge <= 4 * meshed.voxel_edge:
            blocks = block_numbers(meshed.centres, meshed.grid.shape, _SAMPLE_EDGE)
            # Every block has the same chance, and golden-ratio steps spread the chosen ones.
            mesh, located, voxels = restrict(meshed, blocks * (np.sqrt(5) - 1) / 2 % 1 < share)
            if observed[voxels].any():
                space = SoftSpace(mesh, self.degree, located)
                return lambda kept: IterativeSystem(space, self.weights(kept)), voxels
        return self._with_kinks if meshed.by_differences else self.system, np.arange(len(observed))

    def exact_search(self, observed: Bools) -> PenaltySearch | None:
        """The paper's search with exact traces, where the spline is solved directly."""
        if not self.is_direct:
            return None
        from neurotpst.estimate.penalty import search_penalty

        return partial(search_penalty, cast("DirectSystem", self.system(observed)))

    def edf(self, observed: Bools, penalty: float, probed: Floats) -> float:
        """The hat matrix's trace: exact, or else Hutchinson's, from the fit to the probes."""
        if self.is_direct:
            return cast("DirectSystem", self.system(observed)).edf(penalty)
        return float((self.yardstick.probes * probed).mean(axis=1).sum(where=observed, dtype=float))

    def has_deep_holes(self, observed: Bools) -> bool:
        """Whether filling the missing voxels takes the careful solver."""
        return self._hole_depth(observed) > _DEEP_HOLE * self.meshed.voxel_edge

    def weights(self, observed: Bools) -> Floats:
        """Heavier data are a softer penalty."""
        return np.asarray(observed / (self.meshed.lattice or FINEST).softening)

    def _hole_depth(self, observed: Bools) -> float:
        if observed.all():
            return 0.0
        unknown = self.meshed.volume(observed * 1.0) == 0
        depths = ndimage.distance_transform_edt(unknown, self.meshed.grid.voxel_size)
        return float(depths[self.meshed.mask].max())

    def _new_system(self, observed: Bools) -> System:
        if self.is_direct:
            # Imported late, with SciPy's linear algebra, which the default never needs.
            from neurotpst.solve.direct.system import DirectSystem

            progress("Setting up the spline")
            spline = self.meshed.mesh, self.degree, self.smoothness
            return DirectSystem(*spline, self.meshed.located, observed * 1.0)
        if not self.meshed.by_differences:
            return self._with_kinks(observed)
        if self._tiling is None:
            return DifferenceSystem(self.meshed, observed)
        edge, workers = self._tiling
        return TiledDifferences(self.meshed, observed, edge, self._hole_depth(observed), workers)

    def _with_kinks(self, observed: Bools) -> System:
        meshed, weights = self.meshed, self.weights(observed)
        # Not sooner, since a worker has other memory than the process that planned the run.
        if self._tiling is None and (fitting := tile_that_fits(meshed, self.degree)):
            note("The whole volume would not fit in memory, so it was solved in tiles.")
            self._tiling = fitting, Workers()
        if self._tiling is None:
            return IterativeSystem(self._space, weights)
        edge, workers = self._tiling
        return TiledSystem(meshed, self.degree, weights, edge, self._hole_depth(observed), workers)

    @cached_property
    def _space(self) -> SoftSpace:
        progress("Setting up the spline")
        return SoftSpace(self.meshed.mesh, self.degree, self.meshed.located)
