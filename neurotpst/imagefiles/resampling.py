"""Bringing a companion image onto the grid of the image that is denoised."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.imagefiles.layout import Layout
from neurotpst.imagefiles.scan import ROUNDING, Scan, same_grid
from neurotpst.mesh.fractions import nearest_labels, numbered
from neurotpst.mesh.grid import Grid
from neurotpst.runtime.messages import note, warn

# A centre exactly between two voxels goes the same way, however the affines were rounded.
_TIE_BREAK = 1e-3


@dataclass(frozen=True, eq=False)
class Resampler:
    """Maps canonical volumes of `source` to `target`. What `source` does not cover is NaN.

    `by_index` holds the two layouts where voxels are paired as stored, not by world position.
    """

    source: Grid
    target: Grid
    by_index: tuple[Layout, Layout] | None = None

    @classmethod
    def between(cls, companion: Scan, scan: Scan) -> Self:
        """From `companion` to `scan`, with a warning if a header leaves that in doubt."""
        resampler = cls(companion.grid, scan.grid)
        if (companion.is_placed and scan.is_placed) or resampler.is_identity:
            return resampler
        ours = companion.layout.stored_grid
        theirs = scan.layout.stored_grid
        alike = ours.shape == theirs.shape and np.allclose(ours.voxel_size, theirs.voxel_size, 1e-3)
        how = "voxel by voxel, as stored" if alike else "by assumed coordinates"
        warn(
            f"{companion.title} was matched to the image {how}, because one of the two has no "
            "orientation in its header. Check that they line up."
        )
        return cls(scan.grid, scan.grid, (companion.layout, scan.layout)) if alike else resampler

    @property
    def is_identity(self) -> bool:
        """Whether the grids differ by no more than rounding."""
        return same_grid(self.source, self.target)

    @property
    def is_exact(self) -> bool:
        """Whether the grids share their voxels, so that no value needs interpolating."""
        whole = np.rint(self._matrix)
        corners = np.array(list(product(*((0, n) for n in self.target.shape), [1])))
        drift = np.abs(corners @ (self._matrix - whole).T).max()
        return self.is_identity or bool(drift <= ROUNDING and np.abs(whole[:3, :3]).sum() == 3)

    def announce(self, title: str, method: str) -> None:
        """Tell the user, if voxels had to be moved."""
        if not self.is_identity:
            how = "whole voxels" if self.is_exact else method
            note(f"{title} is on another grid. It was resampled by world coordinates ({how}).")

    def labels(self, volume: Ints) -> Ints:
        """Take the label at each voxel's centre: for masks and labels. 0 lies all around them."""
        if self.is_identity and not self.by_index:
            return volume
        if self.is_exact:
            return np.nan_to_num(self.nearest(volume.astype(float))).astype(volume.dtype)
        labels, numbers = numbered(volume)
        return labels.astype(volume.dtype)[nearest_labels(numbers, self.source, self.target)]

    def nearest(self, volume: Floats) -> Floats:
        """Take a nearest voxel, which is right only if the grids share their voxels."""
        if self.by_index:
            return self.by_index[1].to_canonical(self.by_index[0].to_stored(volume))
        if self.is_identity:
            return volume
        return self._transform(volume, order=0, mode="grid-constant", nudge=_TIE_BREAK)

    def linear(self, volume: Floats) -> Floats:
        """Interpolate trilinearly: for intensities."""
        nearest = self.nearest(volume)
        if self.is_exact:
            return nearest
        between = self._transform(volume, order=1, mode="nearest", nudge=0)
        # Beside a NaN the nearest value stands in, so that the NaN does not spread.
        return np.where(np.isfinite(between) & np.isfinite(nearest), between, nearest)

    def share_in_view(self, volume: Ints | Bools) -> float:
        """The share of the nonzero voxels of a source `volume` that lie within the target."""
        return 1.0 if self.is_identity else float(self.in_view(np.flatnonzero(volume)).mean())

    def in_view(self, voxels: Ints) -> Bools:
        """Which of the source's `voxels`, given by their flat indices, lie within the target."""
        indices = np.unravel_index(voxels, self.source.shape)
        inside = np.ones(len(voxels), bool)
        for (*row, offset), length in zip(
            np.linalg.inv(self._matrix), self.target.shape, strict=False
        ):
            mapped = (
                sum(w * index for w, index in zip(row, indices, strict=True) if w) + offset + 0.5
            )
            inside &= (mapped >= 0) & (mapped <= length)
        return inside

    @property
    def _matrix(self) -> Floats:
        """(4, 4): from the target's voxel indices to the source's."""
        return np.linalg.solve(self.source.affine, self.target.affine)

    def _transform(self, volume: Floats, order: int, mode: str, nudge: float) -> Floats:
        linear = self._matrix[:3, :3]
        offset = self._matrix[:3, 3] + nudge
        return np.asarray(
            ndimage.affine_transform(
                volume, linear, offset, self.target.shape, order=order, mode=mode, cval=np.nan
            )
        )
