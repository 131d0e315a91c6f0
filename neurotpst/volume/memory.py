"""The memory that a fit will take, so that it can be tiled or refused before it starts.

The figures are peaks that were measured.
"""

import math

import numpy as np

from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.machine import check_memory, memory_limit
from neurotpst.spline.bernstein import n_basis

# The interpreter, its libraries and the compiler.
BASE = 3e8
# Measuring the noise, for each voxel of the mask's box and of the mask. The same for steering.
_NOISE, _STEERING = (60, 40), (25, 190)
# A mesh with the voxels located in it, for each of those and for each tetrahedron.
_LOCATED, _TETRAHEDRON = 150, 200
# For each entry of a tetrahedron's block in the matrix.
_ENTRY = 16
_TILE_EDGES = 24, 128


def bytes_of_a_fit(voxels: Voxels) -> float:
    """For one frame, without a mesh or a matrix."""
    counts = math.prod(voxels.grid.shape), voxels.count
    return float(max(np.dot(stage, counts) for stage in (_NOISE, _STEERING)))


def check_room(fitted: Voxels, stored: Voxels, n_volumes: int) -> None:
    """Refuse a run that no tiles can help, and that keeps `n_volumes` on the `stored` voxels."""
    check_memory(
        BASE + bytes_of_a_fit(fitted) + 4 * n_volumes * stored.count,
        f"Denoising {stored.count:,} voxels",
        "Give it more, or give a smaller mask or fewer frames.",
    )


def bytes_of_the_matrix(meshed: MeshedMask, degree: int) -> float:
    """For a soft spline with kinks."""
    return float(_ENTRY * len(meshed.mesh.tetrahedra) * n_basis(degree) ** 2)


def tile_that_fits(meshed: MeshedMask, degree: int) -> int | None:
    """None if the matrix fits in memory whole. With its overlap, a tile is about twice as wide."""
    matrix = bytes_of_the_matrix(meshed, degree)
    held = BASE + _LOCATED * meshed.count + _TETRAHEDRON * len(meshed.mesh.tetrahedra)
    if matrix < (room := memory_limit() - held):
        return None
    return int(np.clip(np.cbrt(max(room, 0) / matrix * meshed.count) / 2, *_TILE_EDGES))
