"""The segmentation and the scan around the mask, cut into compartments of uniform uptake."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import ndimage, sparse

from neurotpst.arrays import Bools, Floats, Ints, mean_volume
from neurotpst.mesh.filters import FWHM_PER_SD, blur, gaussian_matrices
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import bounding_box
from neurotpst.runtime.compiled import in_parallel

# A human scan's whole blur, in mm. Lengths below are multiples of the scale, which is this, halved
# or doubled as often as brings it nearest to the scan's own.
USUAL_FWHM = 7.0
# Uptake drifts within a label, so one that would fill most of a block is cut into such blocks.
_BLOCK = 4.5
_MOST_OF_A_BLOCK = 0.75
# What is unlabelled, such as fluid, skull and scalp, is also cut at these distances from the
# labels. What lies beyond the last is left out, unless it is in the mask.
_SHELLS = 0.6, 1.4, 2.3
# The blur is followed for this many SDs, and down to this share of a voxel.
_REACH = 3.0
_LEAST_SPILL = 1e-3


@dataclass(frozen=True, eq=False)
class Tissues:
    """A box of N voxels on a `grid`, which holds the `mask` and a margin.

    Attributes
    ----------
    fractions : CSR (N, L) each label's share of each voxel. The first is the unlabelled rest.
    read : streams each frame's (N,) values, NaN where nothing was measured
    overlap : CSR (m, L) how much of each of the atlas's parts has each label, if there is an atlas
    fwhm : (3,) the blur in mm along the arrays' axes
    """

    grid: Grid
    mask: Bools
    fractions: Any
    read: Callable[[], Iterator[Floats]]
    overlap: Any
    fwhm: Floats

    @cached_property
    def distances(self) -> Floats:
        """A volume of the distances in mm to the nearest voxel that has a share of any label."""
        is_unlabelled = self.fractions[:, 1:].sum(axis=1).reshape(self.grid.shape) == 0
        return np.asarray(ndimage.distance_transform_edt(is_unlabelled, self.grid.voxel_size), "f4")

    def pooled(self, strides: Ints) -> tuple["Tissues", Floats]:
        """Return them on voxels that each join (3,) `strides`, with the frames' mean on those."""
        mean = mean_volume(self.read())
        if strides.max() == 1:
            return self, mean
        shape = tuple((self.grid.shape // strides).tolist())
        numbers = np.arange(mean.size, dtype=np.int32).reshape(self.grid.shape)
        whole = numbers[tuple(map(slice, shape * strides))]
        members = whole.reshape(np.ravel([shape, strides], "F")).transpose(0, 2, 4, 1, 3, 5).ravel()
        starts = np.arange(0, len(members) + 1, strides.prod())
        shares = np.full(len(members), 1 / strides.prod())
        pooling = sparse.csr_array((shares, members, starts), (len(starts) - 1, mean.size))
        affine = self.grid.affine @ np.diag([*strides, 1])
        affine[:3, 3] = self.grid.to_world((strides - 1) / 2)
        mask = (pooling @ self.mask.ravel() > 0).reshape(shape)
        grid = Grid(shape, affine)
        fractions = pooling @ self.fractions
        return replace(self, grid=grid, mask=mask, fractions=fractions), pooling @ mean

    def scale_of(self, fwhm: Floats) -> float:
        """Return the scale in mm for a blur of (3,) `fwhm`. Its steps keep the compartments put."""
        width = max(fwhm.mean(), 2.5 * self.grid.voxel_volume ** (1 / 3))
        return float(USUAL_FWHM * 2 ** np.rint(np.log2(width / USUAL_FWHM)))


@dataclass(frozen=True, eq=False)
class Compartments:
    """The c parts of the `tissues` that each get one uptake, at a `scale` in mm.

    Attributes
    ----------
    fractions : CSR (N, c) their shares of the voxels, which add up to 1 where `is_modelled`
    label : (c,) each one's label, as a column of the tissues' fractions
    is_modelled, is_near : volumes of the voxels that count, and of those in or near a label
    """

    tissues: Tissues
    scale: float
    fractions: Any
    label: Ints
    is_modelled: Bools
    is_near: Bools

    @classmethod
    def of(cls, tissues: Tissues, scale: float) -> Self:
        """Cut up the large labels and the unlabelled rest."""
        grid = tissues.grid
        block = _BLOCK * scale
        shells = np.searchsorted(scale * np.array(_SHELLS), tissues.distances)
        is_modelled = tissues.mask | (shells < len(_SHELLS))
        # Blocks start at the labels' own corner, so that a crop of the image does not move them.
        corner = bounding_box(tissues.distances == 0)
        along = [
            (np.arange(length) - span.start) * size // block
            for length, span, size in zip(grid.shape, corner, grid.voxel_size, strict=True)
        ]
        blocks = np.ix_(*((steps - steps[0]).astype(int) for steps in along))
        counts = [*(block_numbers.max() + 1 for block_numbers in blocks), len(_SHELLS) + 1]
        places = np.ravel_multi_index((*blocks, shells), counts).ravel()

        entries = tissues.fractions.tocoo()
        counted = is_modelled.ravel()[entries.row]
        voxels, labels, shares = (column[counted] for column in (*entries.coords, entries.data))
        is_cut = np.bincount(labels, shares) * grid.voxel_volume > _MOST_OF_A_BLOCK * block**3
        is_cut[0] = True
        keys = labels * np.prod(counts) + is_cut[labels] * places[voxels]
        occurs = np.bincount(keys) > 0
        numbers = np.cumsum(occurs, dtype=np.int32) - 1
        fractions = sparse.csr_array(
            (shares.astype(np.float32), (voxels, numbers[keys])), (len(places), numbers[-1] + 1)
        )
        label = np.flatnonzero(occurs) // np.prod(counts)
        return cls(tissues, scale, fractions, label, is_modelled, shells < len(_SHELLS) - 1)

    @property
    def block(self) -> float:
        """The voxels in a block."""
        return float((_BLOCK * self.scale) ** 3 / self.tissues.grid.voxel_volume)

    def scan_of(self, uptake: Floats, fwhm: Floats) -> Floats:
        """Return the volume that the (c,) `uptake` gives through a blur of (3,) `fwhm` mm."""
        sds = self._sds(fwhm)
        shape = self.is_modelled.shape
        sharp = (self.fractions @ uptake.astype(np.float32)).reshape(shape)
        return np.asarray(blur(sharp, sds) / np.maximum(blur(self.is_modelled, sds), 1e-6))

    def blurred(self, fwhm: Floats) -> Any:
        """The same as a CSR (N, c) matrix. Tissues go on beyond the modelled voxels as they end."""
        shape = self.is_modelled.shape
        columns = sparse.csc_array(self.fractions)
        matrices = gaussian_matrices(shape, self._sds(fwhm))
        reach = np.ceil(_REACH * self._sds(fwhm)).astype(int)
        numbers = np.arange(columns.shape[0], dtype=np.int32).reshape(shape)

        def column(number: int) -> tuple[Ints, Floats]:
            stored = slice(*columns.indptr[number : number + 2])
            places = np.array(np.unravel_index(columns.indices[stored], shape))
            low = places.min(axis=1)
            high = places.max(axis=1) + 1
            volume = np.zeros(high - low, np.float32)
            volume[tuple(places - low[:, None])] = columns.data[stored]
            around = tuple(map(slice, np.maximum(low - reach, 0), high + reach))
            for matrix, rows, start, stop in zip(matrices, around, low, high, strict=True):
                volume = np.tensordot(volume, matrix[rows, start:stop], (0, 1))
            is_reached = (volume > _LEAST_SPILL * volume.max()) & self.is_modelled[around]
            return numbers[around][is_reached], volume[is_reached]

        rows, values = zip(*in_parallel(column, range(columns.shape[1])), strict=True)
        starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
        matrix = sparse.csc_array((np.hstack(values), np.hstack(rows), starts), columns.shape)
        matrix = matrix.tocsr()
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return matrix

    def _sds(self, fwhm: Floats) -> Floats:
        return fwhm / FWHM_PER_SD / self.tissues.grid.voxel_size
