"""What the rest of the estimator sees of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.estimate.choice import PenaltyChoice
from neurotpst.meshers.meshed_mask import FINEST, Lattice, MeshedMask
from neurotpst.runtime.machine import memory_limit
from neurotpst.solve.protocol import BATCH, System
from neurotpst.spline.counts import mesh_counts
from neurotpst.volume.amount.width import WidthProbe
from neurotpst.volume.backends.form import SplineForm
from neurotpst.volume.backends.tiles import Tiler
from neurotpst.volume.memory import BASE, bytes_of_a_fit

PenaltySearch = Callable[[Floats, str, np.random.Generator], PenaltyChoice]

# Inside holes deeper than this many voxels, sweeps alone converge too slowly.
_DEEP_HOLE = 3


class Backend(ABC):
    """Makes the linear systems of a spline on the `meshed` mask, and keeps them between frames.

    Attributes
    ----------
    roughness : the form of the penalty, which names the network's decoder for it
    steering_reach : how many voxels from its place a tensor still acts
    is_voxelwise : whether the unknowns are the voxels' values, so that an image is a first guess
    n_draws_at_once : how many draws of the bootstrap are worth solving together
    tensors : (T, 3, 3), if every fit is steered alike
    """

    roughness: ClassVar[str] = "kinks"
    steering_reach: ClassVar[float] = 2.6
    is_voxelwise: ClassVar[bool] = False
    n_draws_at_once: ClassVar[int] = BATCH

    def __init__(self, meshed: MeshedMask, form: SplineForm, tiler: Tiler | None) -> None:
        self.meshed = meshed
        self.form = form
        self._tiler = tiler
        self.tensors: Floats | None = None
        self._latest: tuple[Bools, System] | None = None

    def system(self, observed: Bools) -> System:
        """Return the system for the (n,) voxels that are `observed`."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], observed):
            system = self._new_system(observed)
            system = system if self.tensors is None else system.steered(self.tensors)
            self._latest = latest = observed, system
        return latest[1]

    def unsteered(self, observed: Bools) -> System:
        """Return the system for a linear fit, in a form that also fills deep holes."""
        system = self.system(observed)
        return (
            system.steered(self.tensors, careful=True) if self.has_deep_holes(observed) else system
        )

    def steered(self, observed: Bools, tensors: Floats, careful: bool = False) -> System:
        """Return the system under the voxels' (n, 6) `tensors`, which are per voxel step."""
        return self.system(observed).steered(self._own_tensors(tensors), careful)

    def trials(self, observed: Bools) -> tuple[Callable[[Bools], System], Ints]:
        """Return where to try penalties: a maker of systems, and the numbers of its voxels."""
        return self.system, np.arange(len(observed))

    def sample(self) -> tuple["Backend", Ints | slice]:
        """Return a part on which a fit's width can be measured, and the numbers of its voxels."""
        return self, slice(None)

    def exact_search(self, observed: Bools) -> PenaltySearch | None:
        """Return the paper's search for the penalty, if this solver has exact traces."""
        return None

    def edf(self, observed: Bools, penalty: float, probed: Floats) -> float:
        """Estimate the hat matrix's trace from the fit to the width probe (Hutchinson, 1989)."""
        products = (self.width_probe.probes * probed).mean(axis=1)
        return float(products.sum(where=observed, dtype=float))

    def counts(self) -> tuple[int, int, int]:
        """Return the numbers of vertices, tetrahedra and coefficients."""
        return mesh_counts(self.meshed.mesh, self.form.degree)

    @staticmethod
    def in_bernstein_form(meshed: MeshedMask, unknowns: Floats) -> Floats:
        """Return the (n_coefficients, k) coefficients, from what the systems solve for."""
        return unknowns

    def twin(self, tensors: Floats | None) -> Self:
        """Return a copy that shares the set-up, with systems of its own under these `tensors`."""
        other = copy(self)
        other.tensors = tensors
        other._latest = None
        return other

    def on(self, lattice: Lattice) -> Self:
        """Return the same kind of solver for a soft spline on another `lattice`."""
        return type(self)(MeshedMask.of(self.meshed, lattice, soft=True), self.form, self._tiler)

    def has_room_for(self, count: int) -> bool:
        """Whether so many fits can run side by side, each on a `twin`."""
        of_one = bytes_of_a_fit(self.meshed) + self._bytes_of_a_system()
        return self._tiler is None and BASE + count * of_one < memory_limit()

    @cached_property
    def width_probe(self) -> WidthProbe:
        """White noise, by which a filter's width on this mask is measured."""
        return WidthProbe(self.meshed, in_one_pass=not self.is_voxelwise)

    def has_deep_holes(self, observed: Bools) -> bool:
        """Whether filling the missing voxels takes the careful solver."""
        return self._hole_depth(observed) > _DEEP_HOLE * self.meshed.voxel_edge

    def weights(self, observed: Bools) -> Floats:
        """Return the (n,) weights of the data. Heavier data are a softer penalty."""
        return np.asarray(observed / (self.meshed.lattice or FINEST).softening)

    def _hole_depth(self, observed: Bools) -> float:
        """The furthest, in mm, that a voxel lies from data."""
        if observed.all():
            return 0.0
        unknown = self.meshed.volume(observed * 1.0) == 0
        depths = ndimage.distance_transform_edt(unknown, self.meshed.grid.voxel_size)
        return float(depths[self.meshed.mask].max())

    def _own_tensors(self, tensors: Floats) -> Floats:
        return tensors

    @abstractmethod
    def _new_system(self, observed: Bools) -> System: ...

    @abstractmethod
    def _bytes_of_a_system(self) -> float: ...
