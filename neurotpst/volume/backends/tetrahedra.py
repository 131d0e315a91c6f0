"""From the voxels' tensors to the tetrahedra's, for a spline whose kinks are penalised."""

from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Floats
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.solve.differences.stencil import ENTRIES

# A tetrahedron may hold no voxel, so those that share a vertex with it count a little too.
_OF_NEIGHBOURS = 0.02


def in_tetrahedra(meshed: MeshedMask, tensors: Floats) -> Floats:
    """(T, 3, 3) in world axes, from the voxels' (n, 6) per voxel step."""
    held, corners, totals = pooling(meshed)
    sums = held @ tensors
    means = (sums + corners @ (corners.T @ sums)) / totals[:, None]
    return np.asarray(means @ to_world(meshed), np.float32).reshape(-1, 3, 3)


def pooling(meshed: MeshedMask) -> tuple[Any, Any, Floats]:
    """Sparse (T, n) `held` and (T, V) `corners`, and the (T,) totals of their weights.

    The mesh is split at gaps and borders, so nothing is pooled across them.
    """
    mesh = meshed.mesh
    count = meshed.count
    entries = np.ones(count, np.float32), meshed.located.tetrahedra, np.arange(count + 1)
    held = sparse.csc_array(entries, (len(mesh.tetrahedra), count))
    shares = np.full(mesh.tetrahedra.size, np.sqrt(_OF_NEIGHBOURS), np.float32)
    corners = sparse.csr_array((shares, mesh.tetrahedra.ravel(), np.arange(0, len(shares) + 1, 4)))
    counts = held @ np.ones(count, np.float32)
    return held, corners, np.maximum(counts + corners @ (corners.T @ counts), _OF_NEIGHBOURS)


def to_world(meshed: MeshedMask) -> Floats:
    """The (6, 9) matrix that takes the entries of W per voxel step to AWAᵀ."""
    axes = meshed.grid.affine[:3, :3]
    return np.asarray(axes @ np.eye(6)[:, ENTRIES] @ axes.T, np.float32).reshape(6, 9)
