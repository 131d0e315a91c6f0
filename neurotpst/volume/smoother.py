"""The linear systems of one domain: set up once, and kept from frame to frame."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.cluster import Workers
from neurotpst.estimate.domain import Domain
from neurotpst.estimate.tiles import TiledSystem, block_numbers, restrict
from neurotpst.limits import MAX_ITERATIVE_DEGREE
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.messages import progress
from neurotpst.solve.direct import DirectSystem
from neurotpst.solve.iterative import IterativeSystem
from neurotpst.solve.space import SoftSpace

System = DirectSystem | IterativeSystem | TiledSystem

_SAMPLE_VOXELS = 250_000
_SAMPLE_EDGE, _SAMPLE_MARGIN = 32, 4
# Inside holes deeper than this many voxels, sweeps alone converge too slowly.
_DEEP_HOLE = 3


def smooth(
    system: System, values: Floats, penalty: float, tolerance: float | None = None
) -> Floats:
    """The (n, k) fitted values. `tolerance` loosens an iterative solve."""
    if tolerance is None or isinstance(system, DirectSystem):
        return system.fitted(system.coefficients(values, penalty))
    return system.fitted(system.coefficients(values, penalty, tolerance))


class Smoother:
    """Makes the systems for a spline of `degree` and `smoothness` on a `domain`."""

    def __init__(
        self, domain: Domain, degree: int, smoothness: int | str, tiling: tuple[int, Workers] | None
    ) -> None:
        self.domain, self.degree, self.smoothness, self._tiling = domain, degree, smoothness, tiling
        self.is_direct = smoothness != "soft" or degree > MAX_ITERATIVE_DEGREE
        self.has_twins = not self.is_direct and tiling is None
        self._latest: tuple[Bools, System] | None = None

    def twin(self) -> Self:
        """One for another thread: it shares the set-up, and has systems of its own."""
        other = copy(self)
        other._latest = None
        return other

    def system(self, observed: Bools) -> System:
        """The system for the (n,) voxels that are `observed`."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], observed):
            self._latest = latest = observed, self._new_system(observed)
        return latest[1]

    def trials(self, observed: Bools) -> tuple[Callable[[Bools], System], Ints, Bools]:
        """Where to try penalties: a maker of systems, its voxels' numbers, and which to score.

        A large volume is represented by blocks spread evenly through it.
        """
        if self._sample is not None:
            mesh, located, voxels, is_core = self._sample
            if (scored := is_core & observed[voxels]).any():
                space = SoftSpace(mesh, self.degree, located)
                return lambda kept: IterativeSystem(space, kept * 1.0), voxels, scored
        return self.system, np.arange(len(observed)), observed

    def has_deep_holes(self, observed: Bools) -> bool:
        """Whether filling the missing voxels takes the careful solver."""
        return self._hole_depth(observed) > _DEEP_HOLE * self.domain.voxel_edge

    def _hole_depth(self, observed: Bools) -> float:
        if observed.all():
            return 0.0
        unknown = self.domain.volume(observed * 1.0) == 0
        return float(
            ndimage.distance_transform_edt(unknown, self.domain.grid.voxel_size)[
                self.domain.mask
            ].max()
        )

    def _new_system(self, observed: Bools) -> System:
        domain, weights = self.domain, observed * 1.0
        if self.is_direct:
            progress("Setting up the spline")
            return DirectSystem(domain.mesh, self.degree, self.smoothness, domain.located, weights)
        if self._tiling is None:
            return IterativeSystem(self._space, weights)
        edge, workers = self._tiling
        return TiledSystem(domain, self.degree, weights, edge, self._hole_depth(observed), workers)

    @cached_property
    def _space(self) -> SoftSpace:
        progress("Setting up the spline")
        return SoftSpace(self.domain.mesh, self.degree, self.domain.located)

    @cached_property
    def _sample(self) -> tuple[Mesh, Located, Ints, Bools] | None:
        domain = self.domain
        n_voxels = len(domain.located.tetrahedra)
        is_coarse = domain.cell_edge > _SAMPLE_MARGIN * domain.voxel_edge
        if self.is_direct or is_coarse or n_voxels < 2 * _SAMPLE_VOXELS:
            return None
        blocks = block_numbers(np.argwhere(domain.mask), domain.grid.shape, _SAMPLE_EDGE)
        # Every block has the same chance, and golden-ratio steps spread the chosen ones.
        occupied = np.flatnonzero(np.bincount(blocks))
        order = occupied[np.argsort(np.arange(len(occupied)) * (np.sqrt(5) - 1) / 2 % 1)]
        count = np.searchsorted(np.cumsum(np.bincount(blocks)[order]), _SAMPLE_VOXELS * 0.6) + 1
        is_core = np.isin(blocks, order[:count])
        near = ndimage.maximum_filter(domain.volume(is_core * 1.0) > 0, 2 * _SAMPLE_MARGIN + 1)
        nearest = np.clip(np.rint(domain.centres).astype(int), 0, np.array(near.shape) - 1)
        mesh, located, voxels = restrict(domain, near[tuple(nearest.T)])
        return mesh, located, voxels, is_core[voxels]
