"""The voxels of a mask, and the way between vectors over them and volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import LocalMeans, blur
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.packing import Pack, packs_of


@dataclass(frozen=True, eq=False)
class Voxels:
    """`regions` numbers the voxels of `grid` from 1, and is 0 outside the mask.

    The grid is the mask's bounding box. Vectors over the mask's voxels are in C order.
    """

    grid: Grid
    regions: Ints

    @cached_property
    def mask(self) -> Bools:
        """The voxels to fit."""
        return np.asarray(self.regions > 0)

    @cached_property
    def count(self) -> int:
        """The number n of voxels in the mask."""
        return int(np.count_nonzero(self.mask))

    @property
    def unlabelled(self) -> "Voxels":
        """The same mask as one region."""
        return Voxels(self.grid, self.mask.astype(np.int32))

    @property
    def voxel_edge(self) -> float:
        """The edge, in mm, of a cube as large as a voxel."""
        return float(self.grid.voxel_volume ** (1 / 3))

    @cached_property
    def surface_share(self) -> float:
        """The share of the voxels that have a face on the edge of the mask or of their region."""
        regions = self.regions.astype(np.min_scalar_type(self.regions.max()))
        padded = np.pad(regions, 1)
        is_inner = self.mask.copy()
        for axis in range(3):
            for side in (slice(2, None), slice(-2)):
                beside = tuple(side if a == axis else slice(1, -1) for a in range(3))
                is_inner &= padded[beside] == regions
        return float(1 - np.count_nonzero(is_inner) / np.count_nonzero(self.mask))

    def volume(self, values: Floats | Bools, outside: float = 0) -> Floats:
        """The (n,) `values` on the grid, as float32."""
        volume = np.full(self.grid.shape, outside, dtype=np.float32)
        volume[self.mask] = values
        return volume

    def blurred(self, values: Floats | Bools, sds: Floats | float) -> Floats:
        """(n,) `values` through a Gaussian of `sds` voxels, each region with 0 around it."""
        return self.blurred_by_each(values, [sds])[0]

    def blurred_by_each(
        self, values: Floats | Bools, widths: Sequence[Floats | float]
    ) -> list[Floats]:
        """The same for each of several `widths`."""
        by_pack = []
        for inside, rows, slots in self.packs:
            volume = np.zeros(inside.shape, np.float32)
            volume[inside] = values[rows]
            by_pack.append([blur(volume, sds, slots)[inside] for sds in widths])
        return [self.joined(self.packs, list(pieces)) for pieces in zip(*by_pack, strict=True)]

    def local_means(
        self, values: Floats, sds: Floats | float, known: Bools | None = None
    ) -> Floats:
        """The same over the weight of the `known` values nearby, and 0 where there are none."""
        pieces = []
        for inside, rows, slots in self.packs:
            counted = inside.copy()
            if known is not None:
                counted[inside] = known[rows]
            volume = np.zeros(inside.shape, np.float32)
            volume[inside] = values[rows]
            volume[~counted] = 0
            pieces.append(LocalMeans(counted, sds, slots).of(volume)[inside])
        return self.joined(self.packs, pieces)

    @cached_property
    def packs(self) -> list[Pack]:
        """The regions, each within its own bounding box, or many small ones side by side."""
        # Each region's differences reach one voxel beyond it.
        return list(packs_of(self.regions, gap=2, block=1))

    def joined(self, packs: list[Pack], pieces: list[Floats]) -> Floats:
        """One array over the mask, from the rows of each of the `packs`."""
        if isinstance(packs[0].rows, slice):
            return pieces[0]
        whole = np.empty((self.count, *pieces[0].shape[1:]), pieces[0].dtype)
        for pack, piece in zip(packs, pieces, strict=True):
            whole[pack.rows] = piece
        return whole

    @cached_property
    def numbers(self) -> Ints:
        """A volume of each voxel's place among the mask's."""
        return np.cumsum(self.mask, dtype=np.int32).reshape(self.mask.shape) - 1


def voxels_of(mask: Bools, labels: Ints | None, grid: Grid) -> Voxels:
    """Crop a mask to its bounding box.

    Parameters
    ----------
    mask : a volume that is not empty
    labels : a volume of whole numbers, or None for one region
    grid : that of both

    Returns
    -------
    The voxels, with one region for each label that occurs in the mask.
    """
    box = bounding_box(mask)
    mask = np.ascontiguousarray(mask[box])
    regions = mask.astype(np.int32)
    if labels is not None:
        regions[mask] = np.unique(labels[box][mask], return_inverse=True)[1] + 1
    return Voxels(grid.cropped(box), regions)


def bounding_box(mask: Bools) -> tuple[slice, ...]:
    """The smallest box that holds a `mask` which is not empty."""
    lines = np.asarray(mask.any(axis=2))
    extents = map(np.flatnonzero, (lines.any(axis=1), lines.any(axis=0), mask.any(axis=(0, 1))))
    return tuple(slice(int(extent[0]), int(extent[-1]) + 1) for extent in extents)


def fullest_box(counted: Bools, edges: Ints) -> tuple[slice, ...]:
    """A box of at most (3,) `edges` that holds about the most of the `counted` voxels."""
    box = [slice(None)] * 3
    for axis, edge in enumerate(edges):
        counts = np.moveaxis(counted[tuple(box)], axis, 0).sum(axis=(1, 2))
        first = int(np.convolve(counts, np.ones(min(edge, len(counts))), "valid").argmax())
        box[axis] = slice(first, first + edge)
    return tuple(box)
