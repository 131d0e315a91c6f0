"""A segmentation as each label's share of the image's voxels, counted on its own grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import InputError
from neurotpst.imagefiles.resampling import Resampler
from neurotpst.imagefiles.scan import Scan
from neurotpst.masks.given import checked_labels
from neurotpst.mesh.fractions import label_fractions, numbered
from neurotpst.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Its (L,) `labels`, of which the first is 0 and stands for whatever is unlabelled.

    Attributes
    ----------
    fractions : CSR (the image's voxels in C order, L)
    volumes : (L,) in mm³, on the segmentation's own grid
    in_view : (L,) the share of each that lies in the image's field of view
    numbers : a volume on its own `grid`, of each voxel's place among the labels
    """

    labels: Ints
    fractions: Any
    volumes: Floats
    in_view: Floats
    numbers: Ints
    grid: Grid

    @cached_property
    def labelled(self) -> Bools:
        """The image's voxels, in C order, that have a share of any label."""
        return np.asarray(self.fractions[:, 1:].sum(axis=1) > 0)

    @classmethod
    def of(cls, labels_scan: Scan, scan: Scan, movement: Floats | None = None) -> Self:
        """Lay the `labels_scan` over the image's `scan`, after any (4, 4) world `movement`."""
        volume = checked_labels(labels_scan)
        resampler = Resampler.between(labels_scan, scan)
        volume = resampler.nearest(volume) if resampler.by_index else volume
        labels, numbers = numbered(volume)
        laid = cls._laid(labels, numbers, resampler.source.moved(movement), scan.grid)
        if not laid.fractions.indices.any():
            raise InputError(
                f"{labels_scan.title} misses the image {scan.name}: they do not overlap in world "
                "coordinates. Register the two, or check their affines."
            )
        resampler.announce(labels_scan.title, "each label's share of a voxel")
        return laid

    def moved(self, movement: Floats, target: Grid) -> Self:
        """Return it after a (4, 4) `movement` in the world, laid over the image's grid again."""
        return self._laid(self.labels, self.numbers, self.grid.moved(movement), target)

    @classmethod
    def _laid(cls, labels: Ints, numbers: Ints, source: Grid, target: Grid) -> Self:
        labelled = np.flatnonzero(numbers)
        of_voxels = numbers.take(labelled)
        counts = np.bincount(of_voxels)
        in_view = Resampler(source, target).in_view(labelled)
        seen = np.bincount(of_voxels, in_view) / np.maximum(counts, 1)
        fractions = label_fractions(numbers, source, target)
        return cls(labels, fractions, counts * source.voxel_volume, seen, numbers, source)
