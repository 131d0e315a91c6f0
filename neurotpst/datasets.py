"""The test domains of the paper's section 6, with their signals and meshes.

>>> domain = horseshoe()
>>> points = domain.sample(1000)
>>> domain.signal(points, "smooth").shape, domain.mesh()
((1000,), Mesh(198 vertices, 504 tetrahedra))
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import InputError
from neurotpst.estimate.sample import generator
from neurotpst.mesh.checks import checked_points, whole_number
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.limits import MAX_MASK_VOXELS

__all__ = ["Domain", "horseshoe", "slotted_cuboid"]

# The radius of the centre line in a bend, and the horseshoe's half-width and arm length.
_BEND = 0.5
_HALF_WIDTH = 0.4
_ARM = 3.0
_SLOT_LENGTH = 3.5
_SLOT_WIDTH = 0.1
# Grid points on the boundary count as inside, whatever their rounding.
_SLACK = 1e-12

# A function of the position along the centre line, the distance from it, and z.
_Signal = Callable[[Floats, Floats, Floats], Floats]


class Domain(ABC):
    """A solid whose two sides lie close together and carry very different signals."""

    _corners: ClassVar[tuple[tuple[float, ...], tuple[float, ...]]]
    _signals: ClassVar[Mapping[str, _Signal]]

    @property
    def signals(self) -> tuple[str, ...]:
        """The names that `signal` accepts."""
        return tuple(self._signals)

    def contains(self, points: ArrayLike) -> Bools:
        """Which of the (n, 3) `points` lie in the solid."""
        array = checked_points(points)
        lowest, highest = np.array(self._corners)
        in_box = ((array >= lowest - _SLACK) & (array <= highest + _SLACK)).all(axis=1)
        return np.asarray(in_box & self._in_outline(array[:, 0], array[:, 1]))

    def signal(self, points: ArrayLike, name: str = "smooth") -> Floats:
        """The (n,) values of a noiseless signal at (n, 3) `points`."""
        if name not in self._signals:
            raise InputError(f"There is no signal {name!r}. Choose from {', '.join(self.signals)}.")
        x, y, z = checked_points(points).T
        x = self._from_bend(x)
        straight = np.sign(y) * (np.pi * _BEND / 2 + x)
        along = np.where(x >= 0, straight, _BEND * np.arctan2(y, -x))
        return self._signals[name](along, _from_centre_line(x, y), z)

    def sample(self, n_points: int, random_state: int | np.random.Generator | None = 0) -> Floats:
        """(n_points, 3) points, uniform in the solid."""
        count = whole_number(n_points, "n_points", 1, MAX_MASK_VOXELS)
        rng = generator(random_state)
        points = np.empty((0, 3))
        while len(points) < count:
            drawn = rng.uniform(*self._corners, size=(count, 3))
            points = np.vstack([points, drawn[self.contains(drawn)]])
        return points[:count]

    def grid(self, shape: tuple[int, int, int]) -> Floats:
        """The (n, 3) points in the solid, of a grid of `shape` that spans its bounding box."""
        if np.shape(shape) != (3,):
            raise InputError(f"shape must be three counts, along x, y and z; got {shape!r}.")
        counts = [whole_number(count, "Each count in shape", 2, 1024) for count in shape]
        axes = map(np.linspace, *self._corners, counts)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        return np.asarray(points[self.contains(points)])

    @abstractmethod
    def mesh(self, fine: bool = False) -> Mesh:
        """A mesh that covers the solid, of about the size of the paper's coarse or fine one."""

    @abstractmethod
    def _in_outline(self, x: Floats, y: Floats) -> Bools:
        """Which points of the bounding box are in the solid."""

    @abstractmethod
    def _from_bend(self, x: Floats) -> Floats:
        """How far along a straight arm `x` is: negative in a bend."""

    def _band_mesh(self, inner: Floats, outer: Floats, n_across: int, n_layers: int) -> Mesh:
        """Mesh the band between two (s, 2) paths, which is a ring if they end where they start."""
        outline = np.linspace(inner, outer, n_across + 1, axis=1)
        flat, numbers = np.unique(outline.reshape(-1, 2), axis=0, return_inverse=True)
        at = numbers.reshape(outline.shape[:2])
        halves = [
            np.stack([at[:-1, :-1], at[1:, 1:], tip], -1) for tip in (at[1:, :-1], at[:-1, 1:])
        ]
        # With sorted corners, neighbouring prisms cut their shared side along the same diagonal.
        triangles = np.sort(np.reshape(halves, (-1, 3)), axis=1)
        prisms = np.hstack([triangles, triangles + len(flat)])
        layer = np.vstack([prisms[:, start : start + 4] for start in range(3)])
        heights = np.linspace(self._corners[0][2], self._corners[1][2], n_layers + 1)
        vertices = np.vstack([np.column_stack([flat, np.full(len(flat), z)]) for z in heights])
        return Mesh(vertices, np.vstack([layer + k * len(flat) for k in range(n_layers)]))


def horseshoe() -> Domain:
    """Two arms along +x, 0.8 wide and 0.2 apart, joined by a half ring; −0.5 ≤ z ≤ 0.5.

    Its signals are "smooth", "sine", "cosine" and "bump". Its meshes have 504 and 756 tetrahedra.
    """
    return _Horseshoe()


def slotted_cuboid() -> Domain:
    """The box [−4.5, 4.5] × [−1, 1]², less the slot −3.5 ≤ x ≤ 3.5, −0.1 < y < 0.1.

    Its signals are "smooth" and "rough". Its meshes have 240 and 480 tetrahedra.
    """
    return _SlottedCuboid()


def _from_centre_line(x: Floats, y: Floats) -> Floats:
    return np.asarray(np.hypot(np.minimum(x, 0), y) - _BEND)


def _smooth(along: Floats, across: Floats, z: Floats) -> Floats:
    return (along + across**2) * (2 - z**2)


class _Horseshoe(Domain):
    _corners = (-0.9, -0.9, -0.5), (_ARM + _HALF_WIDTH, 0.9, 0.5)
    _signals: ClassVar[Mapping[str, _Signal]] = {
        "smooth": _smooth,
        "sine": lambda a, e, z: (a + e**2) * np.sin(np.pi * z),
        "cosine": lambda a, e, z: (a + e**2) * np.cos(np.pi * z),
        "bump": lambda a, e, z: (a + e**2) * np.exp(-8 * z**2),
    }

    def mesh(self, fine: bool = False) -> Mesh:
        # Straight sides must pass outside the round tips and the outer edge of the bend.
        chamfer = _HALF_WIDTH * np.tan(np.pi / 8)
        x = np.append(_ARM + _HALF_WIDTH, np.linspace(_ARM + chamfer, 0, 8)[:-1])
        half_widths = np.append(chamfer, np.full(7, _HALF_WIDTH))
        angles = np.linspace(0, np.pi, 6)
        turn = np.column_stack([-np.sin(angles), np.cos(angles)])

        def path(side: int, radius: float) -> Floats:
            arm = np.column_stack([x, _BEND + side * half_widths])
            return np.vstack([arm, radius * turn, arm[::-1] * [1, -1]])

        outer = (_BEND + _HALF_WIDTH) / np.cos(angles[1] / 2)
        return self._band_mesh(path(-1, _BEND - _HALF_WIDTH), path(1, outer), 2, 3 if fine else 2)

    def _in_outline(self, x: Floats, y: Floats) -> Bools:
        distance = np.hypot(np.maximum(x - _ARM, 0), _from_centre_line(x, y))
        return np.asarray(distance <= _HALF_WIDTH + _SLACK)

    def _from_bend(self, x: Floats) -> Floats:
        return x


class _SlottedCuboid(Domain):
    _corners = (-4.5, -1, -1), (4.5, 1, 1)
    _signals: ClassVar[Mapping[str, _Signal]] = {
        "smooth": _smooth,
        "rough": lambda a, e, z: (a**3 / 4 + e**2) * np.cos(np.pi * (z + 0.5)),
    }

    def mesh(self, fine: bool = False) -> Mesh:
        def ring(half_length: float, half_width: float) -> Floats:
            x = np.linspace(-_SLOT_LENGTH, _SLOT_LENGTH, 9)
            x[[0, -1]] = -half_length, half_length
            half = np.vstack([np.column_stack([x, np.full(9, half_width)]), [half_length, 0]])
            return np.vstack([half, -half, half[:1]])

        inner = ring(_SLOT_LENGTH, _SLOT_WIDTH)
        outer = ring(*self._corners[1][:2])
        return self._band_mesh(inner, outer, 2 if fine else 1, 2)

    def _in_outline(self, x: Floats, y: Floats) -> Bools:
        return np.asarray((np.abs(y) >= _SLOT_WIDTH - _SLACK) | (np.abs(x) > _SLOT_LENGTH))

    def _from_bend(self, x: Floats) -> Floats:
        return np.asarray(_SLOT_LENGTH - np.abs(x))
