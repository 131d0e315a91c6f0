"""Where a segmentation's borders lie best on an image's edges, by a rigid movement.

A border between two labels should have a slope across it, of either sign, as in boundary-based
registration (Greve and Fischl, 2009). All shifts on a lattice are tried, so no start is needed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats, Ints, rms, sampled
from neurotpst.masks.segmentation import Segmentation
from neurotpst.mesh.filters import gaussian_matrix
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.separable import along_axes
from neurotpst.runtime.compiled import in_parallel, kernel, spans
from neurotpst.runtime.limits import OUT_OF_REGISTER_MM
from neurotpst.runtime.messages import warn

# So many faces are sampled, and a search reads one in so many of them.
_N_FACES = 40_000
_THINNING = 8
# The lattice reaches this share of the borders' RMS radius, 35 mm in a brain, in so many steps. A
# longer move would let a small region jump to any blob nearby.
_REACH = 0.55
_STEPS = 8
# The search ends at this share of a step.
_FINEST = 1 / 16
# A place is clearly the best if every other peak of the lattice is under this share of it.
_RIVAL = 0.6
# Not to match something else by chance, borders need the area of this many faces of the image's
# voxels, or of voxels of so many mm.
_FEWEST_FACES = 1500
_FINEST_VOXEL = 2.0
# An atlas that lies far off is flagged only if it matches under this share of its best.
_OFF_SHARE = 0.7


class Placement(NamedTuple):
    """A (4, 4) `movement` in the world, by this RMS `distance` in mm.

    The borders match with this `score`, and did with that `share` of it before. It `is_clear` of
    all rivals, or not.
    """

    movement: Floats
    distance: float
    score: float
    share: float
    is_clear: bool


def rigid(parameters: Floats, centre: Floats) -> Floats:
    """Return the (4, 4) movement of a shift and a turn in radians about a `centre`, (6,) in all."""
    cross = np.cross(np.eye(3), parameters[3:] / 2)
    movement = np.eye(4)
    # Cayley's transform.
    movement[:3, :3] = np.linalg.solve(np.eye(3) - cross, np.eye(3) + cross)
    movement[:3, 3] = centre + parameters[:3] - movement[:3, :3] @ centre
    return movement


@dataclass(frozen=True, eq=False)
class Borders:
    """A sample of the faces between labels, in the order of their pairs of labels.

    Attributes
    ----------
    points : (k, 3) their centres in the world
    normals : (k, 3) from the lower label to the higher
    starts : (pairs + 1,) where each pair's faces start
    """

    points: Floats
    normals: Floats
    starts: Ints

    @classmethod
    def of(cls, segmentation: Segmentation, target: Grid) -> Self | None:
        """Return those of a `segmentation`, or None if they are too few to place on a `target`."""
        numbers = segmentation.numbers
        grid = segmentation.grid
        faces = [np.flatnonzero(np.diff(numbers, axis=axis) != 0) for axis in range(3)]
        areas = grid.voxel_volume / grid.voxel_size
        total = sum(len(along) * area for along, area in zip(faces, areas, strict=True))
        if total < _FEWEST_FACES * max(target.voxel_size.min(), _FINEST_VOXEL) ** 2:
            return None
        places = []
        for step, along, area in zip(np.eye(3, dtype=int), faces, areas, strict=True):
            count = min(len(along), int(_N_FACES * len(along) * area / total))
            # The golden ratio spreads them evenly, and falls in step with no row.
            chosen = along[(np.arange(count) * 0.6180339887 % 1 * len(along)).astype(int)]
            lows = np.transpose(np.unravel_index(chosen, np.maximum(numbers.shape - step, 1)))
            places.append(np.stack([lows, lows + step], axis=1))
        sides = np.concatenate(places)
        labels = numbers[tuple(sides.T)].T.astype(np.int64)
        pairs = labels.min(axis=1) * (labels.max() + 1) + labels.max(axis=1)
        order = np.argsort(pairs, kind="stable")
        first, second = (grid.to_world(sides[order, side]) for side in range(2))
        normals = (second - first) * np.sign(np.diff(labels[order]))
        starts = np.r_[np.unique(pairs[order], return_index=True)[1], len(order)]
        return cls((first + second) / 2, normals / np.linalg.norm(normals, axis=1)[:, None], starts)

    def distance(self, movement: Floats) -> float:
        """Return the RMS mm by which a (4, 4) `movement` takes them."""
        moves = self.points @ (movement[:3, :3] - np.eye(3)).T + movement[:3, 3]
        return rms(np.linalg.norm(moves, axis=1))

    def moved(self, movement: Floats) -> Self:
        """Return them after a (4, 4) `movement`."""
        turn = movement[:3, :3].T
        points = self.points @ turn + movement[:3, 3]
        return replace(self, points=points, normals=self.normals @ turn)

    def mirrored(self) -> Self:
        """Return them with left and right swapped, in their place."""
        centre = self.points.mean(axis=0)
        flip = np.array([-1, 1, 1])
        return replace(
            self, points=centre + flip * (self.points - centre), normals=flip * self.normals
        )

    def placed_on(self, image: Floats, grid: Grid) -> Placement:
        """Search an `image` on a `grid`, which is NaN where nothing was measured."""
        centre = self.points.mean(axis=0)
        radius = rms(np.linalg.norm(self.points - centre, axis=1))
        step = _REACH * radius / _STEPS
        slopes, coarse = _slopes(image, grid, step / 2)
        to_indices = np.linalg.inv(coarse.affine)
        normals = self.normals @ to_indices[:3, :3].T

        thinning = max(round(_THINNING * len(normals) / _N_FACES), 1)

        def scores(movements: Floats, corners: int = 8, every: int = thinning) -> Floats:
            found = np.empty(len(movements))
            maps = np.ascontiguousarray((to_indices @ movements)[:, :3])
            faces = (np.ascontiguousarray(rows[::every]) for rows in (self.points, normals))
            starts = np.unique(-(-self.starts // every))
            in_parallel(_score, spans(len(maps), 6), maps, corners, *faces, starts, slopes, found)
            return found

        shifts = np.argwhere(np.ones((2 * _STEPS + 1,) * 3)) - _STEPS
        is_near = np.linalg.norm(shifts, axis=1) <= _STEPS + 0.5
        movements = np.tile(np.eye(4), (int(is_near.sum()), 1, 1))
        movements[:, :3, 3] = step * shifts[is_near]
        lattice = np.zeros((2 * _STEPS + 1,) * 3)
        lattice.ravel()[is_near] = scores(movements, corners=1)
        peaks = np.sort(lattice[lattice == ndimage.maximum_filter(lattice, 3)])

        best = np.r_[step * shifts[lattice.argmax()], np.zeros(3)]
        (highest,) = scores(rigid(best, centre)[None])
        moves = np.vstack([np.eye(6), -np.eye(6)]) * np.repeat([1, 1 / radius], 3)
        length = step / 2
        while length >= _FINEST * step:
            trials = best + length * moves
            found = scores(np.array([rigid(trial, centre) for trial in trials]))
            if found.max() > highest:
                best = trials[found.argmax()]
                highest = found.max()
            else:
                length /= 2
        movement = rigid(best, centre)
        distance = self.distance(movement)
        is_clear = peaks[-2] < _RIVAL * highest and distance < (_STEPS - 0.5) * step
        unmoved, score = scores(np.array([np.eye(4), movement]), every=1).tolist()
        return Placement(movement, distance, score, unmoved / (score or 1), bool(is_clear))


def atlas_offset(atlas: Segmentation, image: Floats, grid: Grid) -> float | None:
    """Return the RMS mm by which an `atlas` clearly lies off an `image`'s edges, with a warning."""
    if not (borders := Borders.of(atlas, grid)):
        return None
    placement = borders.placed_on(image, grid)
    is_off = placement.distance >= OUT_OF_REGISTER_MM and placement.share < _OFF_SHARE
    if not (placement.is_clear and is_off):
        return None
    warn(
        f"The atlas is out of register with the scan, by about {placement.distance:.0f} mm. It was "
        "not moved, so its regions hold other tissue than their names say. Register the two again."
    )
    return round(placement.distance, 1)


def _slopes(image: Floats, grid: Grid, width: float) -> tuple[Floats, Grid]:
    """Return the (x, y, z, 3) gradient after a Gaussian of SD `width` mm, and its grid."""
    is_known = np.isfinite(image)
    values = sampled(image[is_known & (image != 0)])
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (0, 0)
    scaled = np.where(is_known, np.clip(image, min(low, 0), high), 0) / (max(high, -low) or 1)
    sds = width / grid.voxel_size
    strides = np.maximum(sds, 1).astype(int)
    matrices = [
        gaussian_matrix(*axis)[::n] for *axis, n in zip(image.shape, sds, strides, strict=True)
    ]
    weights = along_axes(is_known, matrices)
    smooth = along_axes(scaled, matrices) / np.where(weights > 0.5, weights, np.nan)
    slopes = np.stack(list(np.gradient(np.pad(smooth, 1, constant_values=np.nan))), axis=-1)
    affine = grid.affine @ np.diag([*strides, 1])
    affine[:3, 3] -= affine[:3, :3].sum(axis=1)
    return np.nan_to_num(slopes, copy=False), Grid(slopes.shape[:3], affine)


@kernel
def _score(
    span: tuple[int, int],
    maps: Floats,
    corners: int,
    points: Floats,
    normals: Floats,
    starts: Ints,
    slopes: Floats,
    scores: Floats,
) -> None:
    """Sum each pair's squared mean slope, less what chance gives, over its faces.

    A slope is interpolated from eight `corners`, or taken from the nearest one.
    """
    for trial in range(*span):
        to = maps[trial]
        score = 0.0
        for pair in range(len(starts) - 1):
            total = 0.0
            squares = 0.0
            for face in range(starts[pair], starts[pair + 1]):
                p, q, r = points[face, 0], points[face, 1], points[face, 2]
                x = to[0, 0] * p + to[0, 1] * q + to[0, 2] * r + to[0, 3]
                y = to[1, 0] * p + to[1, 1] * q + to[1, 2] * r + to[1, 3]
                z = to[2, 0] * p + to[2, 1] * q + to[2, 2] * r + to[2, 3]
                is_inside = 0 <= x < slopes.shape[0] - 1 and 0 <= y < slopes.shape[1] - 1
                if not (is_inside and 0 <= z < slopes.shape[2] - 1):
                    continue
                if corners == 1:
                    x, y, z = np.rint(x), np.rint(y), np.rint(z)
                i, j, k = int(x), int(y), int(z)
                slope = 0.0
                for corner in range(corners):
                    a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
                    weight = abs((i + 1 - a - x) * (j + 1 - b - y) * (k + 1 - c - z))
                    at = np.uint64(i + a), np.uint64(j + b), np.uint64(k + c)
                    for axis in range(3):
                        slope += weight * normals[face, axis] * slopes[at[0], at[1], at[2], axis]
                total += slope
                squares += slope * slope
            score += (total * total - squares) / (starts[pair + 1] - starts[pair])
        scores[trial] = score
