"""A regular grid of voxels in the world."""

from dataclasses import dataclass

import numpy as np

from neurotpst.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` voxels, whose indices the (4, 4) `affine` maps to world millimetres."""

    shape: tuple[int, ...]
    affine: Floats

    @property
    def voxel_size(self) -> Floats:
        """The (3,) lengths of a voxel's edges, in mm."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def voxel_volume(self) -> float:
        """A voxel's volume, in mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def to_world(self, indices: Floats | Ints) -> Floats:
        """Map (n, 3) voxel indices to (n, 3) world points."""
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    def cropped(self, box: tuple[slice, ...]) -> "Grid":
        """The voxels that a `box` of three slices, with no steps, cuts out of a volume on it."""
        kept = [range(length)[axis] for length, axis in zip(self.shape, box, strict=True)]
        affine = self.affine.copy()
        affine[:3, 3] = self.to_world(np.array([axis.start for axis in kept]))
        return Grid(tuple(map(len, kept)), affine)

    def moved(self, movement: Floats | None) -> "Grid":
        """The same voxels after a (4, 4) `movement` in the world, if there is one."""
        return self if movement is None else Grid(self.shape, movement @ self.affine)

    def in_words(self, index: Ints) -> str:
        """The place of the voxel at a (3,) `index`, with as many decimals as tell voxels apart."""
        decimals = max(int(np.ceil(-np.log10(self.voxel_size.min()) - 1e-6)), 0)
        return f"({', '.join(f'{x:.{decimals}f}' for x in self.to_world(index))}) mm"

    def to_indices(self, points: Floats) -> Floats:
        """Map (n, 3) world points to (n, 3) fractional voxel indices."""
        return np.asarray((points - self.affine[:3, 3]) @ np.linalg.inv(self.affine[:3, :3]).T)
