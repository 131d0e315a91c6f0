"""Σ tr(HWHW), with H from second differences around each voxel of a region.

Volumes are padded and flat, and only the runs of `RUN` voxels that meet the mask are visited. The
six entries of a symmetric matrix are in the order of `ROWS` and `COLUMNS`.
"""

from itertools import pairwise, product
from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.meshers.split import count_parts
from neurotpst.runtime.compiled import inner_kernel, kernel

ROWS = (0, 1, 2, 0, 0, 1)
COLUMNS = (0, 1, 2, 1, 2, 2)
# Where each entry of the matrix stands among the six.
ENTRIES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
RUN = 64
# Fewer runs than this are not worth a thread.
_RUNS_IN_A_SLAB = 512
_MOST_SLABS = 32


class Stencil:
    """The differences around the voxels of one `region`.

    Attributes
    ----------
    places : (n,) where its voxels lie in a flat volume of length `size`
    rim : (m,) the same for the points just outside, whose values are unknowns with no data
    starts : (runs,) where each run begins
    fits : (runs, RUN) a bit for each entry of H that has all its points
    slabs : spans of runs. Those that are not neighbours touch no voxel in common.
    """

    def __init__(self, region: Bools) -> None:
        padded = np.pad(region, 3)
        row = padded.shape[2]
        plane = padded[0].size
        reach = plane + row + 2 * RUN
        self.steps = np.uint64(plane), np.uint64(row)
        margins = reach, reach + -(padded.size + 2 * reach) % RUN
        inside, rim = (np.pad(part.ravel(), margins) for part in (padded, _rim_of(padded)))
        self.size = len(rim)
        self.places = np.flatnonzero(inside)
        self.rim = np.flatnonzero(rim)
        self._inward = _inward(inside, self.rim, np.array([plane, row, 1]))
        self._runs = np.flatnonzero((inside | rim).reshape(-1, RUN).any(axis=1))
        self.starts = (RUN * self._runs).astype(np.uint64)
        fits = _fitting(inside | rim, (plane, row, 1)) * inside
        self.fits = fits.reshape(-1, RUN)[self._runs]
        # A slab is at least twice as long as the stencil's reach.
        count = len(self._runs) // max(_RUNS_IN_A_SLAB, 2 * reach // RUN + 1)
        cuts = np.linspace(0, len(self._runs), np.clip(count // 4 * 4, 1, _MOST_SLABS) + 1)
        self.slabs = list(pairwise(cuts.astype(int).tolist()))

    @property
    def fitting(self) -> Ints:
        """The (n,) `fits` of the region's own voxels."""
        volume = np.zeros((self.size // RUN, RUN), np.uint8)
        volume[self._runs] = self.fits
        return volume.ravel()[self.places]

    def flat(self, values: Floats) -> Floats:
        """(n,) `values` in a flat float32 volume."""
        volume = np.zeros(self.size, np.float32)
        volume[self.places] = values
        return volume

    def continued(self, values: Floats) -> Floats:
        """The same, going on in a straight line to the rim."""
        volume = self.flat(values)
        volume[self.rim] = 2 * volume[self._inward[0]] - volume[self._inward[1]]
        return volume

    def in_runs(self, tensors: Floats, factor: float) -> Floats:
        """`factor` times the (n, 6) `tensors`, as (runs, 6, RUN)."""
        runs = np.zeros((len(self._runs), 6, RUN), np.float32)
        _fill_runs(self.places, self._runs, tensors, factor, runs)
        return runs


def _rim_of(region: Bools) -> Bools:
    """The points that touch the `region`, but for those that would join it across a gap.

    Without them, a voxel on a slanted edge could not be smoothed along that edge.
    """
    near = region
    for axis in range(3):
        near = near | np.roll(near, 1, axis) | np.roll(near, -1, axis)
    near ^= region
    points = np.transpose(np.unravel_index(np.flatnonzero(near), near.shape))
    near[tuple(points.T)] = count_parts(region, np.stack([points - 1, points + 2], axis=1)) == 1
    return near


def _inward(inside: Bools, rim: Ints, strides: Ints) -> Ints:
    """(2, m): the nearest two voxels in line with each point of the `rim`, or else one twice."""
    directions = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    steps = directions[np.argsort(abs(directions).sum(axis=1), kind="stable")[1:]] @ strides
    found = np.empty((2, len(rim)), int)
    left = np.arange(len(rim))
    for further, step in product((1, 0), steps):
        first = rim[left] + step
        fits = inside[first] & inside[first + further * step]
        found[:, left[fits]] = first[fits] + [[0], [further * step]]
        left = left[~fits]
    return found


def _fitting(present: Bools, steps: tuple[int, int, int]) -> Ints:
    """A mixed difference needs its whole square, so nothing passes between corners that touch."""

    def continues(valid: Bools, step: int) -> Bools:
        return np.asarray(valid & np.roll(valid, step) & np.roll(valid, -step))

    lines = [continues(present, step) for step in steps]
    squares = [continues(lines[a], steps[b]) for a, b in zip(ROWS[3:], COLUMNS[3:], strict=True)]
    bits = np.zeros(len(present), np.uint8)
    for entry, valid in enumerate(lines + squares):
        bits |= valid.view(np.uint8) * np.uint8(1 << entry)
    return bits


@kernel
def _fill_runs(places: Ints, numbers: Ints, tensors: Floats, factor: float, runs: Floats) -> None:
    run = 0
    for voxel, place in enumerate(places):
        while numbers[run] < place // RUN:
            run += 1
        for entry in range(6):
            runs[run, entry, place % RUN] = factor * tensors[voxel, entry]


@kernel
def add_roughness(
    span: tuple[int, int],
    starts: Ints,
    steps: tuple[np.uint64, np.uint64],
    fits: Ints,
    tensors: Floats,
    u: Floats,
    out: Floats,
) -> float:
    """Add half the gradient of the roughness of `u` to `out`, and return the roughness."""
    x, y = steps
    z = np.uint64(1)
    end = np.uint64(RUN)
    zero = np.float32(0)
    quarter = np.float32(0.25)
    two = np.float32(2)
    g = np.empty((6, RUN + 2), np.float32)
    for entry in range(6):
        g[entry, 0] = g[entry, RUN + 1] = 0
    total = 0.0
    for run in range(np.uint64(span[0]), np.uint64(span[1])):
        first = starts[run]
        energy = zero
        for k in range(np.uint64(RUN)):
            p = first + k
            bits = np.int32(fits[run, k])
            xx = u[p + x] + u[p - x] - two * u[p]
            yy = u[p + y] + u[p - y] - two * u[p]
            zz = u[p + z] + u[p - z] - two * u[p]
            xy = quarter * (u[p + x + y] + u[p - x - y] - u[p + x - y] - u[p - x + y])
            xz = quarter * (u[p + x + z] + u[p - x - z] - u[p + x - z] - u[p - x + z])
            yz = quarter * (u[p + y + z] + u[p - y - z] - u[p + y - z] - u[p - y + z])
            h = _where_fitting((xx, yy, zz, xy, xz, yz), bits)
            a, b, c = tensors[run, 0, k], tensors[run, 1, k], tensors[run, 2, k]
            d, e, f = tensors[run, 3, k], tensors[run, 4, k], tensors[run, 5, k]
            xx, yy, zz, xy, xz, yz = _where_fitting(_sandwich((a, b, c, d, e, f), h), bits)
            energy += h[0] * xx + h[1] * yy + h[2] * zz + two * (h[3] * xy + h[4] * xz + h[5] * yz)
            g[0, k + z], g[1, k + z], g[2, k + z] = xx, yy, zz
            g[3, k + z], g[4, k + z], g[5, k + z] = xy / two, xz / two, yz / two
        total += float(energy)
        # The transpose, a row at a time: a loop with one target needs no checks to vectorise.
        for k in range(np.uint64(RUN)):
            trace = g[0, k + z] + g[1, k + z] + g[2, k + z]
            out[first + k] += g[2, k] + g[2, k + z + z] - two * trace
        out[first - z] += g[2, 1]
        out[first + end] += g[2, RUN]
        for side in range(4):
            axis = side >> 1
            sign = np.float32(1 - 2 * (side & 1))
            step = y if axis else x
            row = first - step if side & 1 else first + step
            for k in range(np.uint64(RUN)):
                out[row + k] += g[axis, k + z] + sign * (g[4 + axis, k] - g[4 + axis, k + z + z])
            out[row - z] -= sign * g[4 + axis, 1]
            out[row + end] += sign * g[4 + axis, RUN]
            row = first - x if axis else first + x
            row = row - y if side & 1 else row + y
            for k in range(np.uint64(RUN)):
                out[row + k] += (-sign if axis else sign) * g[3, k + z]
    return total


@inner_kernel
def _where_fitting(m: tuple[float, ...], bits: Any) -> tuple[Any, ...]:
    zero = np.float32(0)
    return (
        m[0] if bits & 1 else zero,
        m[1] if bits & 2 else zero,
        m[2] if bits & 4 else zero,
        m[3] if bits & 8 else zero,
        m[4] if bits & 16 else zero,
        m[5] if bits & 32 else zero,
    )


@inner_kernel
def _sandwich(w: tuple[float, ...], h: tuple[float, ...]) -> tuple[float, ...]:
    """WHW."""
    x, y, z = (w[0], w[3], w[4]), (w[3], w[1], w[5]), (w[4], w[5], w[2])
    hx, hy, hz = _times(h, x), _times(h, y), _times(h, z)
    return _dot(x, hx), _dot(y, hy), _dot(z, hz), _dot(x, hy), _dot(x, hz), _dot(y, hz)


@inner_kernel
def _times(h: tuple[float, ...], v: tuple[float, ...]) -> tuple[float, ...]:
    return _dot((h[0], h[3], h[4]), v), _dot((h[3], h[1], h[5]), v), _dot((h[4], h[5], h[2]), v)


@inner_kernel
def _dot(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def add_diagonal(
    starts: Ints, steps: tuple[np.uint64, np.uint64], fits: Ints, tensors: Floats, out: Floats
) -> None:
    """Add the diagonal of the matrix that `add_roughness` applies."""
    x, y = steps
    z = np.uint64(1)
    for run in range(len(starts)):
        for k in range(np.uint64(RUN)):
            p = starts[run] + k
            bits = np.int32(fits[run, k])
            w = tensors[run, :, k]
            a, b, c, d, e, f = _where_fitting((w[0], w[1], w[2], w[3], w[4], w[5]), bits)
            for step, weight in ((x, a), (y, b), (z, c)):
                out[p + step] += weight * weight
                out[p - step] += weight * weight
            mixed = _where_fitting((a, b, c, a * b + d * d, a * c + e * e, b * c + f * f), bits)
            for one, other, weight in ((x, y, mixed[3]), (x, z, mixed[4]), (y, z, mixed[5])):
                for middle in (p + one, p - one):
                    out[middle + other] += weight / 8
                    out[middle - other] += weight / 8
            out[p] += 4 * (a * a + b * b + c * c) + 8 * (d * d + e * e + f * f)
