"""Splitting a mesh wherever it would join what the mask or the labels keep apart.

A vertex gets one copy for each connected part of the mask around it. A tetrahedron gets one copy
for each part that it holds, made of that part's vertices. Copies overlap but share nothing, so
no value crosses a gap or a border between regions.
"""

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.faces import ranked
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.compiled import inner_kernel, kernel

_ON_FACE = 1e-6


def split_mesh(mesh: Mesh, located: Located, regions: Ints, grid: Grid) -> tuple[Mesh, Located]:
    """Split `mesh` by `regions`, an array on `grid` that is 0 outside the mask.

    `located` places the mask's voxels (in C order) in `mesh`; the second result places them in
    the split mesh. Voxels are connected through their faces. Where nothing needs splitting the
    arguments come back as they are.
    """
    regions = np.ascontiguousarray(regions, dtype=np.int32)
    positions = grid.to_indices(mesh.vertices)
    tetrahedra = mesh.tetrahedra.astype(np.int64)
    boxes = _star_boxes(positions, tetrahedra, regions.shape)
    sizes = np.prod(boxes[:, 1] - boxes[:, 0], axis=1)
    n_parts = count_parts(regions, boxes)
    divided = n_parts > 1
    if not divided.any():
        return mesh, located

    # Only divided vertices keep a map of their parts.
    starts = np.cumsum(sizes * divided) - sizes * divided
    parts = np.empty(sizes[divided].sum(), dtype=np.int32)
    _number_parts(regions, boxes[divided], starts[divided], parts)
    first_copy = np.cumsum(n_parts) - n_parts

    def vertex_copies(holders: Ints, voxels: Ints) -> Ints:
        corners = tetrahedra[holders]
        copies = first_copy[corners]
        rows, columns = np.nonzero(divided[corners])
        chosen = corners[rows, columns]
        places = np.zeros(len(rows), int)
        for axis, (low, high) in enumerate(boxes.T):
            places = places * (high - low)[chosen] + voxels[rows, axis] - low[chosen]
        copies[rows, columns] += parts[starts[chosen] + places]
        return np.asarray(copies)

    affected = np.asarray(divided[tetrahedra].any(axis=1))
    moved = affected[located.tetrahedra]
    places = np.unravel_index(np.flatnonzero(regions)[np.flatnonzero(moved)], regions.shape)
    holders, voxels = _held_voxels(positions, tetrahedra, np.flatnonzero(affected), regions)
    placed = vertex_copies(located.tetrahedra[moved], np.transpose(places))
    wanted = np.vstack([placed, vertex_copies(holders, voxels)])
    copy_numbers = ranked(wanted.T)
    copies = np.empty((copy_numbers.max() + 1, 4), int)
    copies[copy_numbers] = wanted
    owners = (np.cumsum(~affected, dtype=np.int32) - 1)[located.tetrahedra]
    owners[moved] = np.count_nonzero(~affected) + copy_numbers[: np.count_nonzero(moved)]

    corners = np.vstack([first_copy[tetrahedra[~affected]], copies])
    used = np.bincount(corners.ravel(), minlength=n_parts.sum()) > 0
    vertices = np.repeat(mesh.vertices, n_parts, axis=0)[used]
    split = Mesh.unchecked(vertices, (np.cumsum(used) - 1)[corners])
    return split, Located(owners, located.barycentric)


def separate_regions(mesh: Mesh, located: Located, regions: Ints) -> tuple[Mesh, Located]:
    """Give each of the points' (n,) `regions` its own copy of the tetrahedra that it meets."""
    if regions.max() == regions.min():
        return mesh, located
    n_tetrahedra = len(mesh.tetrahedra)
    n_vertices = len(mesh.vertices)
    pairs, owners = np.unique(
        regions * np.int64(n_tetrahedra) + located.tetrahedra, return_inverse=True
    )
    region, original = np.divmod(pairs, n_tetrahedra)
    corners = region[:, None] * n_vertices + mesh.tetrahedra[original]
    copies, tetrahedra = np.unique(corners, return_inverse=True)
    separate = Mesh.unchecked(mesh.vertices[copies % n_vertices], tetrahedra.reshape(-1, 4))
    return separate, Located(owners, located.barycentric)


def connected_parts(regions: Ints) -> Ints:
    """Number the face-connected parts of the regions from 0. Outside the mask it is -1."""
    parts = np.empty(regions.size, dtype=np.int32)
    whole = np.array([[(0, 0, 0), regions.shape]])
    _number_parts(regions, whole, np.zeros(1, dtype=np.int64), parts)
    return parts.reshape(regions.shape)


def connected_tetrahedra(mesh: Mesh) -> Ints:
    """(T,): the part of each tetrahedron, joined through shared vertices."""
    parents = np.arange(len(mesh.vertices))
    _join_corners(mesh.tetrahedra, parents)
    return ranked([parents[mesh.tetrahedra[:, 0]]])


@kernel
def _join_corners(tetrahedra: Ints, parents: Ints) -> None:
    """Union-find, which spares every run the import of SciPy's graphs and linear algebra."""
    for t in range(len(tetrahedra)):
        for corner in range(1, 4):
            _join(parents, tetrahedra[t, 0], tetrahedra[t, corner])
    _number_sets(parents)


def count_parts(regions: Ints | Bools, boxes: Ints) -> Ints:
    """How many connected parts of the `regions` each of the (m, 2, 3) `boxes` holds; at least 1."""
    room = np.empty(np.prod(boxes[:, 1] - boxes[:, 0], axis=1).max(), np.int32)
    numbers = np.ascontiguousarray(regions, np.int32)
    return _number_parts(numbers, boxes, np.zeros(len(boxes), np.int64), room)


def _star_boxes(positions: Floats, tetrahedra: Ints, shape: tuple[int, ...]) -> Ints:
    """For each vertex, the (start, stop) voxel indices of a box around all its tetrahedra."""
    last = np.array(shape) - 1
    starts = np.clip(np.floor(positions + _ON_FACE), 0, last).astype(np.int64)
    stops = np.clip(np.ceil(positions - _ON_FACE), 0, last).astype(np.int64) + 1
    boxes = np.stack([starts, stops], axis=1)
    for end, axis in np.ndindex(2, 3):
        extreme = np.maximum if end else np.minimum
        bound = boxes[:, end, axis]
        extreme.at(bound, tetrahedra.T.ravel(), np.tile(extreme.reduce(bound[tetrahedra.T]), 4))
    return boxes


def _number_parts(regions: Ints, boxes: Ints, starts: Ints, parts: Ints) -> Ints:
    """Number the connected parts in each box into `parts[start:]`, and count them."""
    counts = np.empty(len(boxes), dtype=np.int64)
    _label_boxes(regions, boxes, starts, parts, counts)
    return np.maximum(counts, 1)


@kernel
def _label_boxes(regions: Ints, boxes: Ints, starts: Ints, parts: Ints, counts: Ints) -> None:
    for box in range(len(boxes)):
        low = boxes[box, 0]
        high = boxes[box, 1]
        block = regions[low[0] : high[0], low[1] : high[1], low[2] : high[2]]
        counts[box] = _label_block(block, parts[starts[box] :])


@inner_kernel
def _label_block(block: Ints, parts: Ints) -> int:
    """Union-find in which a voxel's parent always precedes it, so one more pass numbers them."""
    n_x, n_y, n_z = block.shape
    voxel = 0
    for i in range(n_x):
        for j in range(n_y):
            for k in range(n_z):
                region = block[i, j, k]
                parts[voxel] = voxel if region else -1
                follows = k > 0 and block[i, j, k - 1] == region
                if region and follows:
                    parts[voxel] = parts[voxel - 1]
                # Two runs of voxels side by side need joining only where they first meet.
                behind = region != 0 and i > 0 and block[i - 1, j, k] == region
                if behind and not (follows and block[i - 1, j, k - 1] == region):
                    _join(parts, voxel, voxel - n_y * n_z)
                beside = region != 0 and j > 0 and block[i, j - 1, k] == region
                if beside and not (follows and block[i, j - 1, k - 1] == region):
                    _join(parts, voxel, voxel - n_z)
                voxel += 1
    return _number_sets(parts[:voxel])


@inner_kernel
def _join(parents: Ints, one: int, other: int) -> None:
    """Unite two sets, under the lower of their roots."""
    while parents[one] != one:
        parents[one] = parents[parents[one]]
        one = parents[one]
    while parents[other] != other:
        parents[other] = parents[parents[other]]
        other = parents[other]
    parents[max(one, other)] = min(one, other)


@inner_kernel
def _number_sets(parents: Ints) -> int:
    count = 0
    for item in range(len(parents)):
        if parents[item] == item:
            parents[item] = count
            count += 1
        elif parents[item] >= 0:
            parents[item] = parents[parents[item]]
    return count


def _held_voxels(
    positions: Floats, tetrahedra: Ints, chosen: Ints, regions: Ints
) -> tuple[Ints, Ints]:
    """Pairs of a chosen tetrahedron and a mask voxel that it holds, or that holds its centre."""
    corners = positions[tetrahedra[chosen]]
    to_barycentric = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    last = np.array(regions.shape) - 1
    low = np.clip(np.ceil(corners.min(axis=1) - _ON_FACE), 0, last).astype(np.int64)
    high = np.clip(np.floor(corners.max(axis=1) + _ON_FACE), 0, last).astype(np.int64) + 1
    pairs = np.empty((np.prod(high - low, axis=1).sum(), 4), dtype=np.int32)
    pairs = pairs[: _list_held(corners[:, 0].copy(), to_barycentric, low, high, regions, pairs)]

    centres = np.rint(corners.mean(axis=1)).astype(np.int64)
    centred = np.flatnonzero(((centres >= 0) & (centres <= last)).all(axis=1))
    centred = centred[regions[tuple(centres[centred].T)] != 0]
    return chosen[np.r_[pairs[:, 0], centred]], np.vstack([pairs[:, 1:], centres[centred]])


@kernel
def _list_held(
    origins: Floats, to_barycentric: Floats, low: Ints, high: Ints, regions: Ints, pairs: Ints
) -> int:
    count = 0
    for holder in range(len(origins)):
        inverse = to_barycentric[holder]
        for i in range(low[holder, 0], high[holder, 0]):
            for j in range(low[holder, 1], high[holder, 1]):
                for k in range(low[holder, 2], high[holder, 2]):
                    x, y, z = i - origins[holder, 0], j - origins[holder, 1], k - origins[holder, 2]
                    a = x * inverse[0, 0] + y * inverse[1, 0] + z * inverse[2, 0]
                    b = x * inverse[0, 1] + y * inverse[1, 1] + z * inverse[2, 1]
                    c = x * inverse[0, 2] + y * inverse[1, 2] + z * inverse[2, 2]
                    if regions[i, j, k] and min(a, b, c, 1 - a - b - c) >= -_ON_FACE:
                        pairs[count, 0] = holder
                        pairs[count, 1] = i
                        pairs[count, 2] = j
                        pairs[count, 3] = k
                        count += 1
    return count
