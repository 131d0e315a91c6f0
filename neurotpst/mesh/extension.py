"""Continuing a volume beyond its mask, so that interpolation at the edge does not sag or ring."""

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import blur

# The SD, in voxels, of the means that fill in what lies further out.
_FAR = 1.2


class Extension:
    """Goes on in a straight line for one voxel beyond those `inside`, and is level from there.

    It does so along the (3,) `axes`, on which two voxels at each end must be outside.
    """

    def __init__(self, inside: Bools, axes: Bools) -> None:
        self._inside = inside
        self._sds = _FAR * axes
        self._passes: list[tuple[Ints, Ints, Floats]] = []
        known = inside.ravel().copy()
        for step in np.array([inside[0].size, inside.shape[2], 1])[axes]:
            targets = np.flatnonzero((np.roll(known, step) | np.roll(known, -step)) & ~known)
            sources = (targets + step * np.array([[1], [-1], [2], [-2]])).clip(0, len(known) - 1)
            near, far = np.split(known[sources], 2)
            # A gap of one voxel is bridged, and a thread of one voxel has no slope.
            has_slope = near & far & ~near.all(axis=0)
            weights = np.vstack([near / near.sum(axis=0) + has_slope, -1.0 * has_slope])
            self._passes.append((targets, sources, weights.astype(np.float32)))
            known[targets] = True
        continued = known.reshape(inside.shape)
        self._shares = ~continued / (blur(continued, self._sds) + np.float32(1e-9))

    def __call__(self, volume: Floats) -> Floats:
        """The float32 `volume`, with other values outside."""
        extended = np.ascontiguousarray(volume * self._inside, np.float32)
        flat = extended.ravel()
        for targets, sources, weights in self._passes:
            flat[targets] = np.sum(flat[sources] * weights, axis=0)
        return np.asarray(extended + self._shares * blur(extended, self._sds))
