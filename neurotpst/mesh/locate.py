"""Finding the tetrahedron that holds a point, through a tree of bounding boxes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_parallel, inner_kernel, kernel, spans

# How far below zero a barycentric coordinate may be, so that rounding loses no boundary point.
_TOLERANCE = 1e-7
_LEAF_SIZE = 2
_BITS = 20


@dataclass(frozen=True, eq=False)
class Located:
    """Each point's tetrahedron, (n,), -1 outside, and its (n, 4) barycentric coordinates."""

    tetrahedra: Ints
    barycentric: Floats

    def subset(self, keep: Bools | Ints) -> Self:
        """The points that `keep` selects."""
        return type(self)(self.tetrahedra[keep], self.barycentric[keep])


class BoxTree:
    """Boxes around runs of tetrahedra in Z-order. Node i holds the nodes 2i and 2i + 1."""

    def __init__(self, vertices: Floats, tetrahedra: Ints, gradients: Floats) -> None:
        self._mesh = vertices, tetrahedra, gradients
        centres = np.asarray(sum(vertices[corner] for corner in tetrahedra.T))
        self._order = np.argsort(_z_order(centres), kind="stable")
        n_leaves = 2 ** int(np.log2(max(len(tetrahedra) / _LEAF_SIZE, 1)))
        self._starts = np.arange(n_leaves + 1) * len(tetrahedra) // n_leaves
        # The highest corner is negated, so that one minimum widens a box both ways.
        signed = np.hstack([vertices, -vertices])
        corners = tetrahedra[self._order].T
        leaves = np.min([np.minimum.reduceat(signed[c], self._starts[:-1]) for c in corners], 0)
        levels = [leaves + 4 * _TOLERANCE * np.tile(leaves[:, :3] + leaves[:, 3:], 2)]
        while len(levels[0]) > 1:
            levels.insert(0, np.minimum(levels[0][::2], levels[0][1::2]))
        self._boxes = np.vstack([levels[0], *levels])

    def locate(self, points: Floats, near: Ints | None) -> Located:
        """Locate (n, 3) float64 `points`. See `Mesh.locate`."""
        found = np.full(len(points), -1, dtype=np.int32)
        barycentric = np.zeros((len(points), 4))
        hints = found.copy() if near is None else np.array(near, dtype=np.int32)
        tree = self._order, self._starts, self._boxes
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
) -> int:
    """The tetrahedron that shares most vertices with `hint`, then holds the point deepest."""
    order, starts, boxes = tree
    x, y, z = point
    best = -1
    best_score = -1.0
    node = 1
    n_leaves = len(starts) - 1
    while node:
        is_inside = (
            boxes[node, 0] <= x <= -boxes[node, 3]
            and boxes[node, 1] <= y <= -boxes[node, 4]
            and boxes[node, 2] <= z <= -boxes[node, 5]
        )
        if is_inside and node < n_leaves:
            node *= 2
            continue
        leaf = node - n_leaves
        while node & 1:
            node >>= 1
        node += node > 0
        if not is_inside:
            continue
        for position in range(starts[leaf], starts[leaf + 1]):
            t = order[position]
            score = min(_coordinates(mesh, t, x, y, z))
            if score < -_TOLERANCE:
                continue
            if hint >= 0:
                score += _shared_vertices(mesh[1], t, hint)
            elif score >= 0:
                return int(t)
            if score > best_score:
                best = t
                best_score = score
    return best


@kernel
def _search(
    span: tuple[int, int],
    points: Floats,
    hints: Ints,
    mesh: tuple[Floats, Ints, Floats],
    tree: tuple[Ints, Ints, Floats],
    found: Ints,
    barycentric: Floats,
) -> None:
    for i in range(span[0], span[1]):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        t = np.int64(hints[i]).item()
        usable = t >= 0 and np.isfinite(x + y + z)
        if not (usable and min(_coordinates(mesh, t, x, y, z)) >= -_TOLERANCE):
            t = _holder(mesh, tree, (x, y, z), t)
        if t >= 0:
            found[i] = t
            for corner, value in enumerate(_coordinates(mesh, t, x, y, z)):
                barycentric[i, corner] = value
