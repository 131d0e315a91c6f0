"""Steering the penalty: smooth along edges and folds, less across them, and more in noise.

The square of a first fit's Hessian, averaged nearby, says in which directions the image bends.
Its inverse is the tensor W of `spline.soft_penalty`.
"""

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import blur
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.compiled import in_parallel, in_place_kernel, inner_kernel, spans
from neurotpst.runtime.scratch import scratch

# Bending below this share of the median counts as flat.
_FLAT = 0.05
# No direction counts as bending less than this share of all three. A quadratic spline cannot bend
# sharply one way while it is stiff in the others.
_LEAST_SHARE = 0.01
# 1 would make the local penalty fall as bending to the fourth power; 0.5 makes it the square.
_CONTRAST = 0.5
_ROWS, _COLUMNS = np.triu_indices(3)


def bending(
    meshed: MeshedMask, values: Floats, observed: Bools, noise_sd: Floats, reach: float
) -> Floats:
    """(T, 6): H² in world axes, averaged over an SD of `reach` mm, over its median trace."""
    strides, size = meshed.strides, values.std() or 1.0
    thinned = tuple(slice(None, None, stride) for stride in strides)
    volume = np.pad(meshed.volume((values - values.mean()) / size)[thinned], 1)
    weights = observed.astype(np.float32)
    if noise_sd.any():
        weights /= np.maximum(noise_sd / noise_sd.mean(), 0.1) ** 2
    weights = np.ascontiguousarray(meshed.volume(weights)[thinned])
    to_world = np.linalg.inv(meshed.grid.affine[:3, :3] * strides) * meshed.voxel_edge
    squares = np.zeros((7, *weights.shape), dtype=np.float32)
    inputs = volume, np.pad(meshed.regions[thinned], 1), weights, to_world
    in_parallel(_square_hessians, spans(len(volume) - 2, 8), *inputs, squares)

    sds = reach / meshed.grid.voxel_size / strides
    pooled = np.stack(in_parallel(blur, list(squares), sds), axis=-1)
    del squares
    totals = np.empty((len(meshed.centres), 7), dtype=np.float32)
    centres = meshed.centres / strides.astype(np.float32)
    in_parallel(_interpolate, spans(len(totals)), pooled, centres, totals)

    traces, found = totals[:, 0] + totals[:, 3] + totals[:, 5], totals[:, 6] > 1e-2
    traces = traces[found] / totals[found, 6]
    typical = max(np.median(traces), 1e-3 * traces.mean(), 1e-12) if found.any() else 1.0
    # Where the mask is too thin for a Hessian, bending is taken to be typical and even.
    even = np.float32(1e-4 / 3) * (_ROWS == _COLUMNS)
    return np.asarray((totals[:, :6] / np.float32(typical) + even) / (totals[:, 6:] + 1e-4))


def tensors(bends: Floats) -> Floats:
    """(T, 3, 3) float32 tensors W, whose determinants have geometric mean 1."""
    steering, log_sizes = np.empty((len(bends), 3, 3), np.float32), np.empty(len(bends))
    in_parallel(_invert, spans(len(bends)), bends, steering, log_sizes)
    steering /= np.float32(np.exp(log_sizes.mean()))
    return steering


@in_place_kernel
def _square_hessians(
    span: tuple[int, int], u: Floats, regions: Ints, weights: Floats, to_world: Floats, out: Floats
) -> None:
    """Where a voxel's 3×3×3 block is in one region: weight · H², and a 1. Inputs are padded."""
    hessian, turned = scratch((3, 3), np.float64), scratch((3, 3), np.float64)
    for i in range(span[0] + 1, span[1] + 1):
        for j in range(1, u.shape[1] - 1):
            for k in range(1, u.shape[2] - 1):
                weight = weights[i - 1, j - 1, k - 1]
                if not weight or not _is_inside(regions, i, j, k):
                    continue
                twice = 2 * u[i, j, k]
                hessian[0, 0] = u[i + 1, j, k] + u[i - 1, j, k] - twice
                hessian[1, 1] = u[i, j + 1, k] + u[i, j - 1, k] - twice
                hessian[2, 2] = u[i, j, k + 1] + u[i, j, k - 1] - twice
                xy = (
                    u[i + 1, j + 1, k]
                    + u[i - 1, j - 1, k]
                    - u[i + 1, j - 1, k]
                    - u[i - 1, j + 1, k]
                )
                xz = (
                    u[i + 1, j, k + 1]
                    + u[i - 1, j, k - 1]
                    - u[i + 1, j, k - 1]
                    - u[i - 1, j, k + 1]
                )
                yz = (
                    u[i, j + 1, k + 1]
                    + u[i, j - 1, k - 1]
                    - u[i, j + 1, k - 1]
                    - u[i, j - 1, k + 1]
                )
                hessian[0, 1] = hessian[1, 0] = xy / 4
                hessian[0, 2] = hessian[2, 0] = xz / 4
                hessian[1, 2] = hessian[2, 1] = yz / 4
                _multiply_transposed(hessian, to_world, turned)
                _multiply_transposed(turned, to_world, hessian)
                _multiply_transposed(hessian, hessian, turned)
                for pair in range(6):
                    out[pair, i - 1, j - 1, k - 1] = weight * turned[_ROWS[pair], _COLUMNS[pair]]
                out[6, i - 1, j - 1, k - 1] = 1


@inner_kernel
def _is_inside(regions: Ints, i: int, j: int, k: int) -> bool:
    strangers = 0
    for a in range(i - 1, i + 2):
        for b in range(j - 1, j + 2):
            for c in range(k - 1, k + 2):
                strangers += regions[a, b, c] != regions[i, j, k]
    return strangers == 0


@inner_kernel
def _multiply_transposed(left: Floats, right: Floats, out: Floats) -> None:
    for a in range(3):
        for b in range(3):
            out[a, b] = (
                left[0, a] * right[0, b] + left[1, a] * right[1, b] + left[2, a] * right[2, b]
            )


@in_place_kernel
def _interpolate(span: tuple[int, int], volumes: Floats, points: Floats, out: Floats) -> None:
    """Trilinear, for all of the last axis at once, with the edge's value beyond the edge."""
    for point in range(span[0], span[1]):
        for channel in range(7):
            out[point, channel] = 0
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        for corner in range(8):
            i = int(np.floor(x)) + (corner >> 2)
            j = int(np.floor(y)) + (corner >> 1 & 1)
            k = int(np.floor(z)) + (corner & 1)
            weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
            i = min(max(i, 0), volumes.shape[0] - 1)
            j = min(max(j, 0), volumes.shape[1] - 1)
            k = min(max(k, 0), volumes.shape[2] - 1)
            for channel in range(7):
                out[point, channel] += weight * volumes[i, j, k, channel]


@in_place_kernel
def _invert(
    span: tuple[int, int],
    bends: Floats,
    out: Floats,
    log_sizes: Floats,
) -> None:
    for t in range(span[0], span[1]):
        xx, xy, xz = float(bends[t, 0]), float(bends[t, 1]), float(bends[t, 2])
        yy, yz, zz = float(bends[t, 3]), float(bends[t, 4]), float(bends[t, 5])
        # Noise bends every way. Mixing in the square, at equal trace, lets the main way stand out.
        trace = xx + yy + zz
        mix = trace / (xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz) + 1e-30)
        floor = _FLAT + _LEAST_SHARE * trace
        xx, yy, zz, xy, xz, yz = (
            (xx + mix * (xx * xx + xy * xy + xz * xz)) / 2 + floor,
            (yy + mix * (xy * xy + yy * yy + yz * yz)) / 2 + floor,
            (zz + mix * (xz * xz + yz * yz + zz * zz)) / 2 + floor,
            (xy + mix * (xx * xy + xy * yy + xz * yz)) / 2,
            (xz + mix * (xx * xz + xy * yz + xz * zz)) / 2,
            (yz + mix * (xy * xz + yy * yz + yz * zz)) / 2,
        )
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        log_determinant = np.log(xx * a + xy * b + xz * c)
        log_sizes[t] = -_CONTRAST * log_determinant / 3
        factor = np.exp(log_sizes[t] - 2 * log_determinant / 3)
        out[t, 0, 0] = factor * a
        out[t, 0, 1] = out[t, 1, 0] = factor * b
        out[t, 0, 2] = out[t, 2, 0] = factor * c
        out[t, 1, 1] = factor * (xx * zz - xz * xz)
        out[t, 1, 2] = out[t, 2, 1] = factor * (xy * xz - xx * yz)
        out[t, 2, 2] = factor * (xx * yy - xy * xy)
