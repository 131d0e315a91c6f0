"""The memory that a fit will take, so that it can be tiled or refused before it starts.

The figures are peaks that were measured.
"""

import math

import numpy as np

from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.machine import check_memory, memory_limit
from neurotpst.spline.assembly import bytes_of_a_matrix

# The interpreter, its libraries and the compiler.
BASE = 3e8
# Measuring the noise, for each voxel of the mask's box and of the mask. The same for steering.
_NOISE = (60, 40)
_STEERING = (25, 190)
# A mesh with the voxels located in it, for each of those and for each tetrahedron.
_LOCATED = 150
_TETRAHEDRON = 200
# The volumes that a run keeps of each frame: the input, the fit, its coefficients and the noise.
_VOLUMES_OF_A_FRAME = 4
# A bootstrap adds two maps to each frame, and works on a batch of draws.
_VOLUMES_OF_ERRORS = 2
_VOLUMES_OF_DRAWS = 40
_TILE_EDGES = 24, 128


def bytes_of_a_fit(voxels: Voxels) -> float:
    """For one frame, without a mesh or a matrix."""
    counts = math.prod(voxels.grid.shape), voxels.count
    return float(max(np.dot(stage, counts) for stage in (_NOISE, _STEERING)))


def bytes_of_a_run(voxels: Voxels, n_frames: int, has_bootstrap: bool) -> float:
    """For all that a run holds besides one fit."""
    n_volumes = n_frames * _VOLUMES_OF_A_FRAME
    if has_bootstrap:
        n_volumes += n_frames * _VOLUMES_OF_ERRORS + _VOLUMES_OF_DRAWS
    return 4.0 * n_volumes * voxels.count


def check_room(voxels: Voxels, n_bytes: float) -> None:
    """Refuse a fit on these `voxels` that no tiles can help, while the run holds `n_bytes`."""
    check_memory(
        BASE + bytes_of_a_fit(voxels) + n_bytes,
        f"Denoising {voxels.count:,} voxels",
        "Give it more, or give a smaller mask or fewer frames.",
    )


def tile_that_fits(meshed: MeshedMask, degree: int) -> int | None:
    """None if the matrix fits in memory whole. With its overlap, a tile is about twice as wide."""
    matrix = bytes_of_a_matrix(meshed.mesh, degree)
    held = BASE + _LOCATED * meshed.count + _TETRAHEDRON * len(meshed.mesh.tetrahedra)
    if matrix < (room := memory_limit() - held):
        return None
    return int(np.clip(np.cbrt(max(room, 0) / matrix * meshed.count) / 2, *_TILE_EDGES))
