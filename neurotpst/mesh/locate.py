"""Finding the tetrahedron that holds a point, through a tree of bounding boxes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_parallel, in_place_kernel, inner_kernel, spans
from neurotpst.runtime.scratch import scratch

# How far below zero a barycentric coordinate may be, so that rounding loses no boundary point.
_TOLERANCE = 1e-7
_LEAF_SIZE = 6
_BITS = 20
# A path down the tree uses each bit of the code once, then halves runs of equal codes.
_MAX_DEPTH = 3 * _BITS + 34


@dataclass(frozen=True, eq=False)
class Located:
    """Each point's tetrahedron, (n,), -1 outside, and its (n, 4) barycentric coordinates."""

    tetrahedra: Ints
    barycentric: Floats

    def subset(self, keep: Bools | Ints) -> Self:
        """The points that `keep` selects."""
        return type(self)(self.tetrahedra[keep], self.barycentric[keep])


class BoxTree:
    """Tetrahedra in Z-order, split as an octree would be, so graded meshes cost no more."""

    def __init__(self, vertices: Floats, tetrahedra: Ints, gradients: Floats) -> None:
        self._mesh = vertices, tetrahedra, gradients
        codes = _z_order(np.asarray(sum(vertices[corner] for corner in tetrahedra.T)))
        self._order = np.argsort(codes, kind="stable")
        # A node is: start, stop (in the order), first child (0 for a leaf).
        nodes = np.zeros((2 * len(tetrahedra) + 1, 3), dtype=np.int32)
        self._nodes = nodes[: _split(codes[self._order], nodes)].copy()
        self._boxes = np.tile([[np.inf], [-np.inf]], (len(self._nodes), 1, 3))
        _enclose(vertices, tetrahedra, self._order, self._nodes, self._boxes)
        margin = 4 * _TOLERANCE * (self._boxes[:, 1] - self._boxes[:, 0])
        self._boxes += np.stack([-margin, margin], axis=1)

    def locate(self, points: Floats, near: Ints | None) -> Located:
        """Locate (n, 3) float64 `points`. See `Mesh.locate`."""
        found = np.full(len(points), -1, dtype=np.int32)
        barycentric = np.zeros((len(points), 4))
        hints = found.copy() if near is None else np.array(near, dtype=np.int32)
        tree = self._order, self._nodes, self._boxes
        in_parallel(
            _search, spans(len(points)), points, hints, self._mesh, tree, found, barycentric
        )
        return Located(found, barycentric)


def _z_order(points: Floats) -> Ints:
    """Codes that interleave the bits of x, y and z."""
    shifted = points - points.min(axis=0)
    cells = (shifted * ((2**_BITS - 1) / (shifted.max() or 1))).astype(np.int64)
    half = _BITS // 2
    spread = sum(((np.arange(2**half) >> bit) & 1) << (3 * bit) for bit in range(half))
    table = np.asarray(spread)
    return np.asarray((table[cells >> half] << (3 * half) | table[cells % 2**half]) @ [4, 2, 1])


@in_place_kernel
def _split(codes: Ints, nodes: Ints) -> int:
    """Split each node at the highest bit in which its codes differ, and count the nodes."""
    nodes[0, 1] = len(codes)
    node, count = 0, 1
    while node < count:
        start, stop = nodes[node, 0], nodes[node, 1]
        if stop - start > _LEAF_SIZE:
            middle = (start + stop) // 2
            if codes[start] != codes[stop - 1]:
                middle = start
                while codes[middle] ^ codes[start] < codes[middle] ^ codes[stop - 1]:
                    middle += 1
            nodes[node, 2] = count
            nodes[count, 0], nodes[count, 1] = start, middle
            nodes[count + 1, 0], nodes[count + 1, 1] = middle, stop
            count += 2
        node += 1
    return count


@in_place_kernel
def _enclose(vertices: Floats, tetrahedra: Ints, order: Ints, nodes: Ints, boxes: Floats) -> None:
    for node in range(len(nodes) - 1, -1, -1):
        child = nodes[node, 2]
        for x in range(3):
            if child:
                boxes[node, 0, x] = min(boxes[child, 0, x], boxes[child + 1, 0, x])
                boxes[node, 1, x] = max(boxes[child, 1, x], boxes[child + 1, 1, x])
                continue
            for position in range(nodes[node, 0], nodes[node, 1]):
                for corner in range(4):
                    value = vertices[tetrahedra[order[position], corner], x]
                    boxes[node, 0, x] = min(boxes[node, 0, x], value)
                    boxes[node, 1, x] = max(boxes[node, 1, x], value)


@inner_kernel
def _coordinates(
    mesh: tuple[Floats, Ints, Floats], t: int, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    vertices, tetrahedra, gradients = mesh
    origin = tetrahedra[t, 0]
    x, y, z = x - vertices[origin, 0], y - vertices[origin, 1], z - vertices[origin, 2]
    b = gradients[t, 1, 0] * x + gradients[t, 1, 1] * y + gradients[t, 1, 2] * z
    c = gradients[t, 2, 0] * x + gradients[t, 2, 1] * y + gradients[t, 2, 2] * z
    d = gradients[t, 3, 0] * x + gradients[t, 3, 1] * y + gradients[t, 3, 2] * z
    return 1 - b - c - d, b, c, d


@inner_kernel
def _shared_vertices(tetrahedra: Ints, one: int, other: int) -> int:
    count = 0
    for pair in range(16):
        count += tetrahedra[one, pair >> 2] == tetrahedra[other, pair & 3]
    return count


@inner_kernel
def _holder(
    mesh: tuple[Floats, Ints, Floats],
    tree: tuple[Ints, Ints, Floats],
    point: tuple[float, float, float],
    hint: int,
    stack: Ints,
) -> int:
    """The tetrahedron that shares most vertices with `hint`, then holds the point deepest."""
    order, nodes, boxes = tree
    x, y, z = point
    best, best_score = -1, -1.0
    stack[0], height = 0, 1
    while height:
        height -= 1
        node = stack[height]
        if not (
            boxes[node, 0, 0] <= x <= boxes[node, 1, 0]
            and boxes[node, 0, 1] <= y <= boxes[node, 1, 1]
            and boxes[node, 0, 2] <= z <= boxes[node, 1, 2]
        ):
            continue
        if nodes[node, 2]:
            stack[height], stack[height + 1] = nodes[node, 2] + 1, nodes[node, 2]
            height += 2
            continue
        for position in range(nodes[node, 0], nodes[node, 1]):
            t = order[position]
            score = min(_coordinates(mesh, t, x, y, z))
            if score < -_TOLERANCE:
                continue
            if hint >= 0:
                score += _shared_vertices(mesh[1], t, hint)
            elif score >= 0:
                return int(t)
            if score > best_score:
                best, best_score = t, score
    return best


@in_place_kernel
def _search(
    span: tuple[int, int],
    points: Floats,
    hints: Ints,
    mesh: tuple[Floats, Ints, Floats],
    tree: tuple[Ints, Ints, Floats],
    found: Ints,
    barycentric: Floats,
) -> None:
    stack = scratch((_MAX_DEPTH,), np.int32)
    for i in range(span[0], span[1]):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        t = np.int64(hints[i]).item()
        usable = t >= 0 and np.isfinite(x + y + z)
        if not (usable and min(_coordinates(mesh, t, x, y, z)) >= -_TOLERANCE):
            t = _holder(mesh, tree, (x, y, z), t, stack)
        if t >= 0:
            found[i] = t
            for corner, value in enumerate(_coordinates(mesh, t, x, y, z)):
                barycentric[i, corner] = value
