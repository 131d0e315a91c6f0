"""Contracting an edge or moving a vertex of a closed surface, only where that is safe.

A general simplifier cuts corners and lets thin parts cross, so its result neither covers the
data nor can be filled. Here each step is tried first, and is made only if every guard point stays
on its side and the surface stays a manifold that does not touch itself.
"""

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import kernel

Vector = tuple[float, float, float]

# A triangle's quality is 1 when it is equilateral. Below this, a step may not worsen it.
FAIR_QUALITY = 0.45
# Two triangles on one edge may not fold closer than about 20 degrees.
SHARPEST_FOLD = -0.94
# Neighbours are found in slabs along x that are this many voxels thick, each sorted by y.
_SLAB = 4.0
_SLAB_STRIDE = 1e7


def search_keys(points: Floats) -> Floats:
    """The (n,) keys by which `contract` needs (n, 3) `points`, in voxels, to be sorted."""
    return np.asarray(points[:, 0] // _SLAB * _SLAB_STRIDE + points[:, 1])


@kernel
def contract(
    vertices: Floats,
    faces: Ints,
    pairs: Ints,
    targets: Floats,
    lifts: Floats,
    fans: tuple[Ints, Ints],
    centres: Floats,
    guards: Floats,
    keys: tuple[Floats, Floats],
) -> None:
    """Merge each of the (n, 2) `pairs` of vertices, in place.

    A pair that names one vertex twice moves it. Pair i goes to the first safe place among
    ``targets[i, 0] + lift * targets[i, 1]``. `fans` is the faces at each vertex, as CSR pointers
    and indices. `keys` are the `search_keys` of the faces' `centres` and of `guards`, both in
    order. A guard is a box of no size. A face that vanishes is left with a repeated vertex.
    """
    changed = np.zeros(len(vertices), np.bool_)
    boxes = np.empty((len(faces), 6))
    reach = 0.0
    for face in range(len(faces)):
        reach = max(reach, _fit_box(boxes[face], vertices, faces[face], centres[face]))
    face_keys, guard_keys = keys
    scratch = np.empty(max(len(faces), len(guards)), np.int64)
    for i in range(len(pairs)):
        a = pairs[i, 0]
        b = pairs[i, 1]
        if changed[a] or changed[b]:
            continue
        patch = _patch(faces, fans, a, b)
        rim = _rim(faces, patch, a, b)
        if not len(rim):
            continue
        box = _swept_box(boxes, patch, targets[i], lifts)
        near_guards = _within(guards, guard_keys, 0.0, box, scratch)
        for lift in lifts:
            place = _along(targets[i], lift)
            if not _keeps_guards(vertices, faces, patch, place, guards, near_guards):
                continue
            if not _is_shapely(vertices, faces, patch, rim, place):
                continue
            near = _within(boxes, face_keys, reach, box, scratch)
            if _is_clear(vertices, faces, near, rim, place, a, b):
                vertices[a, 0], vertices[a, 1], vertices[a, 2] = place
                for face in patch:
                    _rename(faces[face], a, b, changed)
                    reach = max(reach, _fit_box(boxes[face], vertices, faces[face], centres[face]))
            break


@kernel
def _rename(face: Ints, a: int, b: int, changed: Bools) -> None:
    """Put vertex a for b. The fans of the face's vertices are then out of date."""
    for corner in range(3):
        if a != b:
            changed[face[corner]] = True
        if face[corner] == b:
            face[corner] = a


@kernel
def _patch(faces: Ints, fans: tuple[Ints, Ints], a: int, b: int) -> Ints:
    """The faces at either vertex."""
    starts, members = fans
    patch = np.empty(starts[a + 1] - starts[a] + starts[b + 1] - starts[b], np.int64)
    count = 0
    for vertex in (a, b):
        for face in members[starts[vertex] : starts[vertex + 1]]:
            if count < starts[a + 1] - starts[a] or not _has(faces[face], a):
                patch[count] = face
                count += 1
    return patch[:count]


@kernel
def _rim(faces: Ints, patch: Ints, a: int, b: int) -> Ints:
    """The patch's outer edges as (start, end, face); none unless they form one simple loop."""
    rim = np.empty((len(patch), 3), np.int64)
    count = 0
    for face in patch:
        for corner in range(3):
            start = faces[face, corner]
            end = faces[face, (corner + 1) % 3]
            if start in (a, b) or end in (a, b):
                continue
            for earlier in range(count):
                if rim[earlier, 0] == start:
                    return rim[:0]
            rim[count, 0], rim[count, 1], rim[count, 2] = start, end, face
            count += 1
    return rim[: count if count >= 3 else 0]


@kernel
def _keeps_guards(
    vertices: Floats, faces: Ints, patch: Ints, place: Vector, guards: Floats, near: Ints
) -> bool:
    """The cones from `place` to the old faces add up, with signs, to the volume gained."""
    for guard in near:
        point = _at(guards, guard)
        gained = 0
        for face in patch:
            p, q, r = _corners(vertices, faces[face])
            outward = _volume(p, q, r, place) > 0
            if (
                (_volume(p, q, r, point) > 0) == outward
                and (_volume(p, q, point, place) > 0) == outward
                and (_volume(p, point, r, place) > 0) == outward
                and (_volume(point, q, r, place) > 0) == outward
            ):
                gained += 1 if outward else -1
        if gained:
            return False
    return True


@kernel
def _is_shapely(vertices: Floats, faces: Ints, patch: Ints, rim: Ints, place: Vector) -> bool:
    """No new face is a needle, is turned over, or folds onto the next."""
    least = FAIR_QUALITY
    for face in patch:
        p, q, r = _corners(vertices, faces[face])
        least = min(least, _quality(p, q, r))
    for i in range(len(rim)):
        start = _at(vertices, rim[i, 0])
        end = _at(vertices, rim[i, 1])
        normal = _normal(start, end, place)
        p, q, r = _corners(vertices, faces[rim[i, 2]])
        if _quality(start, end, place) < least or _cosine(normal, _normal(p, q, r)) < 0:
            return False
        for j in range(len(rim)):
            following = _normal(end, _at(vertices, rim[j, 1]), place)
            if rim[j, 0] == rim[i, 1] and _cosine(normal, following) < SHARPEST_FOLD:
                return False
    return True


@kernel
def _is_clear(
    vertices: Floats, faces: Ints, near: Ints, rim: Ints, place: Vector, a: int, b: int
) -> bool:
    """No new face crosses or folds onto one of the `near` faces that will remain."""
    for face in near:
        corners = faces[face]
        has_vanished = corners[0] in (corners[1], corners[2]) or corners[1] == corners[2]
        if has_vanished or _has(corners, a) or _has(corners, b):
            continue
        p, q, r = _corners(vertices, corners)
        for i in range(len(rim)):
            start = _at(vertices, rim[i, 0])
            end = _at(vertices, rim[i, 1])
            has_start = _has(corners, rim[i, 0])
            has_end = _has(corners, rim[i, 1])
            if has_start and has_end:
                if _cosine(_normal(start, end, place), _normal(p, q, r)) < SHARPEST_FOLD:
                    return False
            elif not has_start and _pierces(start, place, p, q, r):
                return False
            for corner in range(3):
                u = corners[corner]
                v = corners[(corner + 1) % 3]
                apart = u != rim[i, 0] and u != rim[i, 1] and v != rim[i, 0] and v != rim[i, 1]
                if apart and _pierces(_at(vertices, u), _at(vertices, v), start, end, place):
                    return False
    return True


@kernel
def _fit_box(box: Floats, vertices: Floats, face: Ints, centre: Floats) -> float:
    """Fill in a face's (lowest, highest) corner; return how far it reaches from `centre`."""
    p, q, r = _corners(vertices, face)
    reach = 0.0
    for axis in range(3):
        box[axis] = min(p[axis], q[axis], r[axis])
        box[axis + 3] = max(p[axis], q[axis], r[axis])
        reach = max(reach, centre[axis] - box[axis], box[axis + 3] - centre[axis])
    return reach


@kernel
def _swept_box(boxes: Floats, patch: Ints, target: Floats, lifts: Floats) -> Floats:
    box = np.empty(6)
    first = _along(target, lifts[0])
    last = _along(target, lifts[-1])
    for axis in range(3):
        box[axis] = min(first[axis], last[axis])
        box[axis + 3] = max(first[axis], last[axis])
        for face in patch:
            box[axis] = min(box[axis], boxes[face, axis])
            box[axis + 3] = max(box[axis + 3], boxes[face, axis + 3])
    return box


@kernel
def _within(boxes: Floats, keys: Floats, reach: float, box: Floats, found: Ints) -> Ints:
    """Those of the `boxes` that meet this `box`. None is further than `reach` from its key."""
    count = 0
    for slab in range(int((box[0] - reach) // _SLAB), int((box[3] + reach) // _SLAB) + 1):
        first = np.searchsorted(keys, slab * _SLAB_STRIDE + box[1] - reach)
        for i in range(first, np.searchsorted(keys, slab * _SLAB_STRIDE + box[4] + reach)):
            for axis in (2, 1, 0):
                if boxes[i, axis] > box[axis + 3] or boxes[i, axis + 3] < box[axis]:
                    break
            else:
                found[count] = i
                count += 1
    return found[:count]


@kernel
def _pierces(start: Vector, end: Vector, p: Vector, q: Vector, r: Vector) -> bool:
    if (_volume(p, q, r, start) > 0) == (_volume(p, q, r, end) > 0):
        return False
    side = _volume(start, end, p, q) > 0
    return (_volume(start, end, q, r) > 0) == side and (_volume(start, end, r, p) > 0) == side


@kernel
def _quality(p: Vector, q: Vector, r: Vector) -> float:
    u = _minus(q, p)
    v = _minus(r, q)
    w = _minus(p, r)
    normal = _normal(p, q, r)
    return float(np.sqrt(12 * _dot(normal, normal)) / (_dot(u, u) + _dot(v, v) + _dot(w, w)))


@kernel
def _volume(p: Vector, q: Vector, r: Vector, apex: Vector) -> float:
    """Six times the volume; positive if `apex` is on the outer side of the face p, q, r."""
    return _dot(_normal(p, q, r), _minus(apex, p))


@kernel
def _normal(p: Vector, q: Vector, r: Vector) -> Vector:
    u = _minus(q, p)
    v = _minus(r, p)
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def _cosine(u: Vector, v: Vector) -> float:
    return float(_dot(u, v) / np.sqrt(_dot(u, u) * _dot(v, v)))


@kernel
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@kernel
def _along(target: Floats, lift: float) -> Vector:
    start = _at(target, 0)
    step = _at(target, 1)
    return start[0] + lift * step[0], start[1] + lift * step[1], start[2] + lift * step[2]


@kernel
def _corners(vertices: Floats, face: Ints) -> tuple[Vector, Vector, Vector]:
    return _at(vertices, face[0]), _at(vertices, face[1]), _at(vertices, face[2])


@kernel
def _at(points: Floats, row: int) -> Vector:
    return points[row, 0], points[row, 1], points[row, 2]


@kernel
def _has(face: Ints, vertex: int) -> bool:
    return bool(face[0] == vertex or face[1] == vertex or face[2] == vertex)
