"""A mask on larger voxels, and the way of values there and back.

No value crosses a label's border, and none is read from outside the mask.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.extension import Extension
from neurotpst.mesh.filters import local_mean
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.separable import along_axes
from neurotpst.mesh.voxels import Voxels, voxels_of

# Those of Lanczos's interpolation.
_LOBES = 6
_TINY = np.float32(1e-6)


class Coarsening:
    """The `fine` voxels, and `coarse` ones whose edges are (3,) `strides` times as long.

    The strides need not be whole. A coarse voxel is in the mask if it is the nearest to any fine
    one, and takes the label that has the most weight there. Vectors have n fine or m coarse values.
    """

    def __init__(self, fine: Voxels, strides: Floats) -> None:
        self.fine = fine
        self.strides = strides
        shape = np.ceil(np.divide(fine.grid.shape, strides)).astype(int)
        # Both grids have one centre, so that a mirror image gives the mirrored result.
        origin = (np.subtract(fine.grid.shape, 1) - (shape - 1) * strides) / 2
        self._places = [
            (np.arange(length) - first) / stride
            for length, first, stride in zip(fine.grid.shape, origin, strides, strict=True)
        ]
        boxes = ndimage.find_objects(fine.regions)
        regions = [
            _Region(fine, label, box, self._places, strides) for label, box in enumerate(boxes, 1)
        ]
        labels = _heaviest_labels(regions, shape)
        inner = (slice(_LOBES, -_LOBES),) * 3
        affine = fine.grid.affine @ np.diag([*strides, 1])
        affine[:3, 3] = fine.grid.to_world(origin)
        self.coarse = voxels_of(labels[inner] > 0, labels[inner], Grid(tuple(shape), affine))
        numbers = np.pad(self.coarse.numbers, _LOBES)
        for label, region in enumerate(regions, 1):
            region.take(labels[region.coarse_box] == label, numbers[region.coarse_box])
        self._regions = [region for region in regions if len(region.coarse_rows)]

    def restricted(self, values: Floats) -> Floats:
        """The (m,) values that interpolate to about the (n,) `values`. NaN is missing in both."""
        coarse = np.empty(self.coarse.count)
        for region in self._regions:
            coarse[region.coarse_rows] = region.restricted(values[region.fine_rows])
        return coarse

    def interpolated(self, values: Floats) -> Floats:
        """The float32 (n,) image through finite (m,) `values`, and 0 where it is not `reached`."""
        fine = np.zeros(self.fine.count, np.float32)
        for region in self._regions:
            fine[region.fine_rows] = region.interpolated(values[region.coarse_rows])
        return fine if self.reached.all() else fine * self.reached

    def spread(self, values: Floats) -> Floats:
        """A smooth map's (m,) `values` at the (n,) fine voxels: trilinearly, across labels too."""
        total = along_axes(self.coarse.volume(values), self._trilinear)[self.fine.mask]
        return np.asarray(total / self._cover)

    def excess_of_means(self, fine: Floats, coarse: Floats) -> Floats:
        """For the (n,) voxels that are `reached`: their label's mean of `fine` less `coarse`'s."""
        excess = np.zeros(self.fine.count, np.float32)
        for region in self._regions:
            in_label = fine[region.fine_rows]
            if (counted := self.reached[region.fine_rows] & ~np.isnan(in_label)).any():
                mean = in_label.mean(where=counted, dtype=float)
                excess[region.fine_rows] = mean - coarse[region.coarse_rows].mean()
        return excess * self.reached

    @cached_property
    def reached(self) -> Bools:
        """The (n,) fine voxels beside a coarse one of their label. A thin label may have none."""
        if self.fine.regions.max() == 1:
            return np.ones(self.fine.count, bool)
        reached = np.zeros(self.fine.count, bool)
        for region in self._regions:
            reached[region.fine_rows] = region.reached()
        return reached

    @cached_property
    def nearest(self) -> Ints:
        """The (n,) number of the coarse voxel that holds each fine one."""
        indices = np.ix_(*map(_nearest, self._places))
        return np.asarray(self.coarse.numbers[indices][self.fine.mask])

    @cached_property
    def _trilinear(self) -> list[Floats]:
        axes = zip(self._places, self.coarse.grid.shape, strict=True)
        return [_hat(places[:, None] - np.arange(length)) for places, length in axes]

    @cached_property
    def _cover(self) -> Floats:
        return np.asarray(along_axes(self.coarse.mask, self._trilinear)[self.fine.mask])


class _Region:
    """One label's fine voxels in their box, and a box of the coarse grid with a margin around it.

    `coarse_box` indexes the coarse grid once that is padded by `_LOBES`.
    """

    def __init__(
        self,
        fine: Voxels,
        label: int,
        box: tuple[slice, ...],
        places: list[Floats],
        strides: Floats,
    ) -> None:
        self._inside = np.asarray(fine.regions[box] == label)
        is_all = np.count_nonzero(self._inside) == fine.count
        self.fine_rows = slice(None) if is_all else fine.numbers[box][self._inside]
        self._strides = strides
        self._lags = []
        spans = []
        for along, span, stride in zip(places, box, strides, strict=True):
            first, last = _nearest(along[span][[0, -1]])
            margin = _LOBES * (stride > 1)
            self._lags.append(along[span, None] - np.arange(first - margin, last + margin + 1))
            spans.append(slice(first - margin + _LOBES, last + margin + _LOBES + 1))
        self.coarse_box = tuple(spans)
        self._up = [_lanczos(lags) for lags in self._lags]
        self._holds_any = self._summed(self._inside, _box) > 0
        self._weights = self._summed(self._inside, _hat)

    @property
    def claims(self) -> Floats:
        """In the coarse box: the label's weight at each voxel that holds some of it, else 0."""
        return np.asarray(self._weights * self._holds_any)

    def take(self, coarse_inside: Bools, numbers: Ints) -> None:
        """Be told which voxels of the coarse box are this label's, and their `numbers`."""
        self._coarse_inside = coarse_inside
        self.coarse_rows = numbers[coarse_inside]
        self._extension = Extension(coarse_inside, self._strides > 1)

    def restricted(self, values: Floats) -> Floats:
        """Local means, and then one step towards least squares, which sharpens them again."""
        present = ~np.isnan(values)
        if not present.any():
            return np.full(len(self.coarse_rows), np.nan)
        # Single precision is spent on what varies.
        origin = values[present].mean()
        volume = np.zeros(self._inside.shape, np.float32)
        volume[self._inside] = np.where(present, values - origin, 0)
        known = self._inside
        weights = self._weights
        has_data = self._holds_any
        if not present.all():
            known = self._inside.copy()
            known[self._inside] = present
            weights = self._summed(known, _hat)
            has_data = self._summed(known, _box) > 0
        means = self._summed(volume, _hat) / (weights + _TINY)
        if not present.all():
            means = np.where(has_data, means, local_mean(means, has_data, 1.0))
        volume -= along_axes(self._extension(means), self._up)
        volume *= known
        whole = np.float32(self._strides.prod())
        # Half as much again is safe where a voxel holds only a sliver of the mask.
        means += along_axes(volume, [up.T for up in self._up]) / np.maximum(weights, whole / 1.5)
        return np.where(has_data, origin + means, np.nan)[self._coarse_inside]

    def interpolated(self, values: Floats) -> Floats:
        """The label's fine values, from its coarse ones."""
        origin = values.mean(dtype=float)
        volume = np.zeros(self._coarse_inside.shape, np.float32)
        volume[self._coarse_inside] = values - origin
        return np.asarray(along_axes(self._extension(volume), self._up)[self._inside] + origin)

    def reached(self) -> Bools:
        """Which of its fine voxels have one of its coarse voxels among their eight nearest."""
        cover = along_axes(self._coarse_inside, [_hat(lags) for lags in self._lags])
        return np.asarray(cover[self._inside] > _TINY)

    def _summed(self, volume: Floats | Bools, kernel: Callable[[Floats], Floats]) -> Floats:
        return along_axes(volume, [kernel(lags).T for lags in self._lags])


def _heaviest_labels(regions: list[_Region], shape: Ints) -> Ints:
    """The coarse grid's labels, padded by `_LOBES`."""
    labels = np.zeros(shape + 2 * _LOBES, np.int32)
    heaviest = np.zeros(labels.shape, np.float32)
    for label, region in enumerate(regions, 1):
        claims = region.claims
        wins = claims > heaviest[region.coarse_box]
        labels[region.coarse_box][wins] = label
        heaviest[region.coarse_box][wins] = claims[wins]
    return labels


def _nearest(places: Floats) -> Ints:
    return np.asarray(np.floor(places + 0.5 + 1e-9), int)


def _box(lags: Floats) -> Floats:
    return np.asarray(_nearest(lags) == 0, np.float32)


def _hat(lags: Floats) -> Floats:
    return np.asarray(np.maximum(1 - np.abs(lags), 0))


def _lanczos(lags: Floats) -> Floats:
    # Rounded, so that the matrix of an axis that keeps its voxels is a narrow band.
    taps = np.round(np.sinc(lags) * np.sinc(lags / _LOBES), 9) * (np.abs(lags) < _LOBES)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))
