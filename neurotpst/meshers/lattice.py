"""The mirrored lattice: boxes of six tetrahedra, each box the mirror image of its neighbours.

Every box is cut around the diagonal from its all-even corner to its all-odd one. No direction
is then preferred, as it would be with parallel diagonals.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.errors import InputError
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.compiled import kernel
from neurotpst.runtime.limits import MAX_TETRAHEDRA

# A tetrahedron walks from the even corner to the odd one along the axes, in one of these orders.
_WALKS = np.array(list(permutations(range(3))))
_ON_FACE = 1e-9


def lattice_mesh(
    mask: Bools,
    grid: Grid,
    steps: Floats | Sequence[float],
    origin: Floats | Ints | Sequence[float] | None = None,
    voxels: Ints | None = None,
) -> tuple[Mesh, Located]:
    """Mesh a mask with boxes whose edges are `steps` (3,) voxels long.

    An all-even vertex lies at the voxel index `origin`, by default the low corner of the mask's
    bounding box. A tetrahedron is kept if it holds a mask voxel's centre, or its own centre is in
    a mask voxel. Returns the mesh in world mm, and the mask's voxels (in C order) located in it.
    A caller that tries many lattices may give the (n, 3) indices of those `voxels`.
    """
    voxels = np.argwhere(mask) if voxels is None else voxels
    low = voxels.min(axis=0)
    high = voxels.max(axis=0)
    step = np.asarray(steps, dtype=float)
    anchor = np.asarray(low if origin is None else origin, dtype=float)
    # Moving by whole pairs of boxes keeps the mirror pattern.
    first = anchor + 2 * step * np.floor((low - 0.5 - anchor) / (2 * step))
    boxes = np.floor((high + 0.5 - first) / step) + 1
    _check_size(max(len(voxels) / step.prod(), boxes.prod() / 20))

    kept = np.zeros((*boxes.astype(int), 6), dtype=bool)
    holders = np.empty(len(voxels), dtype=np.int64)
    barycentric = np.empty((len(voxels), 4))
    _locate_voxels((voxels - first) / step, kept, holders, barycentric)
    _keep_centred_in_mask(np.ascontiguousarray(mask), first, step, kept)

    corners = _corner_numbers(np.argwhere(kept), np.array(kept.shape[:3]) + 1)
    used = np.zeros(np.array(kept.shape[:3]) + 1, dtype=bool)
    used.ravel()[corners] = True
    vertices = grid.to_world(first + np.argwhere(used) * step)
    mesh = Mesh.unchecked(vertices, (np.cumsum(used) - 1)[corners])
    return mesh, Located((np.cumsum(kept, dtype=np.int32) - 1)[holders], barycentric)


def _check_size(n_boxes: float) -> None:
    if 6 * n_boxes > MAX_TETRAHEDRA:
        raise InputError(
            f"The lattice would have about {6 * n_boxes:,.0f} tetrahedra, and the limit is "
            f"{MAX_TETRAHEDRA:,}. Use a larger cell size or a smaller mask."
        )


@kernel
def _locate_voxels(positions: Floats, kept: Bools, holders: Ints, barycentric: Floats) -> None:
    """Mark every tetrahedron that holds a position (in boxes), and place each in one of them."""
    _, n_y, n_z, _ = kept.shape
    along = np.empty(3)
    for point in range(len(positions)):
        x, y, z = positions[point, 0], positions[point, 1], positions[point, 2]
        for i in range(max(0, int(x - _ON_FACE)), min(int(x + _ON_FACE) + 1, len(kept))):
            along[0] = i + 1 - x if i % 2 else x - i
            for j in range(max(0, int(y - _ON_FACE)), min(int(y + _ON_FACE) + 1, n_y)):
                along[1] = j + 1 - y if j % 2 else y - j
                for k in range(max(0, int(z - _ON_FACE)), min(int(z + _ON_FACE) + 1, n_z)):
                    along[2] = k + 1 - z if k % 2 else z - k
                    for walk in range(6):
                        a = along[_WALKS[walk, 0]]
                        b = along[_WALKS[walk, 1]]
                        c = along[_WALKS[walk, 2]]
                        if a + _ON_FACE >= b and b + _ON_FACE >= c:
                            kept[i, j, k, walk] = True
                            holders[point] = ((i * n_y + j) * n_z + k) * 6 + walk
                            barycentric[point, 0] = 1 - a
                            barycentric[point, 1] = a - b
                            barycentric[point, 2] = b - c
                            barycentric[point, 3] = c


def _keep_centred_in_mask(mask: Bools, first: Floats, step: Floats, kept: Bools) -> None:
    """Mark tetrahedra whose centre is in a mask voxel: small ones would otherwise leave holes."""
    padded = np.pad(mask, 1)
    for walk, axes in enumerate(_WALKS):
        centre = 0.75 - 0.25 * np.argsort(axes)
        indices = []
        for axis in range(3):
            box = np.arange(kept.shape[axis])
            position = box + np.where(box % 2, 1 - centre[axis], centre[axis])
            voxel = np.rint(first[axis] + step[axis] * position).astype(int)
            indices.append(np.clip(voxel + 1, 0, mask.shape[axis] + 1))
        kept[..., walk] |= padded[np.ix_(*indices)]


def _corner_numbers(tetrahedra: Ints, n_corners: Ints) -> Ints:
    """The (T, 4) flat lattice indices of the corners of tetrahedra given as (i, j, k, walk)."""
    boxes = tetrahedra[:, :3]
    walks = tetrahedra[:, 3]
    strides = np.array([n_corners[1] * n_corners[2], n_corners[2], 1])
    odd = boxes % 2
    moves = np.take_along_axis((1 - 2 * odd) * strides, _WALKS[walks], axis=1)
    return np.column_stack([(boxes + odd) @ strides, moves]).cumsum(axis=1)
