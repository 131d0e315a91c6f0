"""The guide on its own grid: its bias field, and the covariates made from its intensity."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.filters import along_axes
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels
from neurotpst.runtime.compiled import in_parallel, kernel, spans

_N_HATS = 8
_MOST_STEPS = 4
_SAMPLE_SIZE = 20_000
_BIAS_DEGREE, _BIAS_CLASSES, _BIAS_ROUNDS = 3, 3, 12
# No coil changes an intensity by more than this factor from the middle of its range.
_MOST_BIAS = 3.0


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A guide's finite float32 `volume`, on a `grid` of its own."""

    volume: Floats
    grid: Grid

    def nearest(self, points: Floats) -> Floats:
        """The (n,) values of the voxels that hold (n, 3) world `points`; NaN beyond the grid."""
        indices = np.floor(self.grid.to_indices(points) + 0.501)
        in_view = ((indices >= 0) & (indices < self.volume.shape)).all(axis=1)
        values = np.full(len(points), np.nan)
        values[in_view] = self.volume[tuple(indices[in_view].astype(np.intp).T)]
        return values


def covariates(anatomy: Anatomy, voxels: Voxels, margin: Ints) -> tuple[Floats, Bools]:
    """(k, x, y, z) hat functions of the intensity, and the (n,) mask voxels that the guide covers.

    Each is the mean over a voxel of the mask's box, widened by (3,) `margin` voxels. Taking the
    hats first keeps a voxel that is half white matter and half fluid apart from grey matter.
    """
    indices = np.argwhere(voxels.mask)
    values = anatomy.nearest(voxels.grid.to_world(indices))
    covered = ~np.isnan(values)
    step = -(-np.count_nonzero(covered) // _SAMPLE_SIZE)
    sample, places = values[covered][::step], indices[covered][::step]
    gain = _bias_correction(sample, places, voxels.grid.shape)
    corrected = sample * gain[tuple(places.T)]
    low, high = np.quantile(corrected, [0.005, 0.995])
    if not low < high:
        low, high = values[covered].min(), values[covered].max()

    to_guide = np.linalg.solve(anatomy.grid.affine, voxels.grid.affine)[:3]
    to_guide[:, 3] -= to_guide[:, :3] @ margin
    steps = np.clip(np.ceil(np.linalg.norm(to_guide[:, :3], axis=0) - 0.25), 1, _MOST_STEPS)
    offsets = ((np.argwhere(np.ones(steps.astype(int))) + 0.5) / steps - 0.5) @ to_guide[:, :3].T
    gain = np.pad(gain, np.column_stack([margin, margin]), mode="edge")
    hats = np.zeros((_N_HATS, *gain.shape), np.float32)
    levels = float(low), float((_N_HATS - 1) / (high - low))
    inputs = anatomy.volume, to_guide, np.ascontiguousarray(offsets), gain, levels
    in_parallel(_average_hats, spans(len(gain), 8), *inputs, hats)
    # They add up to 1, so one is spare.
    return hats[1:], covered


def _bias_correction(sample: Floats, places: Ints, shape: tuple[int, ...]) -> Floats:
    """The smooth factor on a box of `shape` that brings the `sample` nearest to a few levels."""
    bases = [legvander(np.linspace(-1, 1, length), _BIAS_DEGREE) for length in shape]
    is_term = np.indices((_BIAS_DEGREE + 1,) * 3).sum(axis=0) <= _BIAS_DEGREE
    design = np.prod(
        [basis[at][:, n] for basis, at, n in zip(bases, places.T, is_term.nonzero(), strict=True)],
        axis=0,
    )
    scaled = sample / (np.quantile(np.abs(sample), 0.99) or 1)
    low, high = np.quantile(scaled, [0.05, 0.9])
    levels = np.linspace(low, high, _BIAS_CLASSES)
    field, weights = np.ones(len(sample)), np.eye(design.shape[1])[0]
    ridge = 1e-4 * len(sample) * np.eye(len(weights))
    for _ in range(_BIAS_ROUNDS):
        corrected = scaled / field
        classes = np.searchsorted((levels[1:] + levels[:-1]) / 2, corrected)
        counts = np.bincount(classes, minlength=len(levels))
        levels = (np.bincount(classes, corrected, len(levels)) + levels) / (counts + 1)
        expected = design * levels[classes, None]
        misses = scaled - expected[:, 0]
        weights = np.linalg.solve(expected.T @ expected + ridge, expected.T @ misses)
        weights[0] += 1
        weights /= np.mean(design @ weights)
        field = np.clip(design @ weights, 1 / _MOST_BIAS, _MOST_BIAS)
    cube = np.zeros(is_term.shape, np.float32)
    cube[is_term] = weights
    return np.asarray(1 / np.clip(along_axes(cube, bases), 1 / _MOST_BIAS, _MOST_BIAS))


@kernel
def _average_hats(
    span: tuple[int, int],
    volume: Floats,
    to_guide: Floats,
    offsets: Floats,
    gain: Floats,
    levels: tuple[float, float],
    out: Floats,
) -> None:
    """Samples the guide trilinearly at `offsets` from each centre. Beyond its edge is the edge."""
    nx, ny, nz = volume.shape
    share, top = 1 / len(offsets), len(out) - 1
    for i in range(span[0], span[1]):
        for j in range(gain.shape[1]):
            for k in range(gain.shape[2]):
                cx = to_guide[0, 0] * i + to_guide[0, 1] * j + to_guide[0, 2] * k + to_guide[0, 3]
                cy = to_guide[1, 0] * i + to_guide[1, 1] * j + to_guide[1, 2] * k + to_guide[1, 3]
                cz = to_guide[2, 0] * i + to_guide[2, 1] * j + to_guide[2, 2] * k + to_guide[2, 3]
                for sample in range(len(offsets)):
                    x = min(max(cx + offsets[sample, 0], 0), nx - 1)
                    y = min(max(cy + offsets[sample, 1], 0), ny - 1)
                    z = min(max(cz + offsets[sample, 2], 0), nz - 1)
                    a, b, c = int(x), int(y), int(z)
                    x, y, z = x - a, y - b, z - c
                    d, e, f = min(a + 1, nx - 1), min(b + 1, ny - 1), min(c + 1, nz - 1)
                    near = (1 - y) * ((1 - z) * volume[a, b, c] + z * volume[a, b, f])
                    near += y * ((1 - z) * volume[a, e, c] + z * volume[a, e, f])
                    far = (1 - y) * ((1 - z) * volume[d, b, c] + z * volume[d, b, f])
                    far += y * ((1 - z) * volume[d, e, c] + z * volume[d, e, f])
                    value = ((1 - x) * near + x * far) * gain[i, j, k]
                    level = min(max((value - levels[0]) * levels[1], 0), top)
                    hat = min(int(level), top - 1)
                    out[hat, i, j, k] += share * (hat + 1 - level)
                    out[hat + 1, i, j, k] += share * (level - hat)
