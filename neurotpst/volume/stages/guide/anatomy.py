"""The guide on its own grid: its bias field, and the covariates made from its intensity."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import ndimage

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.separable import along_axes
from neurotpst.mesh.voxels import Voxels

# Fluid, grey and white matter. The hats of intensity also tell their mixtures apart.
_N_TISSUES = 3
_N_HATS = 8
# Samples along a voxel's edge: enough for a guide of 1 mm under PET of 4 mm.
_MOST_STEPS = 4
# A cubic has 20 terms, and each gets a thousand voxels.
_BIAS_DEGREE = 3
_SAMPLE_SIZE = 20_000
_BIAS_ROUNDS = 12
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
    sample = values[covered][::step]
    places = indices[covered][::step]
    gain = _bias_correction(sample, places, voxels.grid.shape)
    corrected = sample * gain[tuple(places.T)]
    low, high = np.quantile(corrected, [0.005, 0.995])
    if not low < high:
        low = values[covered].min()
        high = values[covered].max()

    to_guide = np.linalg.solve(anatomy.grid.affine, voxels.grid.affine)[:3]
    to_guide[:, 3] -= to_guide[:, :3] @ margin
    steps = np.clip(np.ceil(np.linalg.norm(to_guide[:, :3], axis=0) - 0.25), 1, _MOST_STEPS)
    offsets = ((np.argwhere(np.ones(steps.astype(int))) + 0.5) / steps - 0.5) @ to_guide[:, :3].T
    gain = np.pad(gain, np.column_stack([margin, margin]), mode="edge")
    hats = np.zeros((_N_HATS, *gain.shape), np.float32)
    for offset in offsets:
        where = to_guide[:, :3], to_guide[:, 3] + offset, gain.shape
        sampled = ndimage.affine_transform(anatomy.volume, *where, order=1, mode="nearest") * gain
        levels = np.interp(sampled, [low, high], [0, _N_HATS - 1]).astype(np.float32)
        for number, hat in enumerate(hats):
            hat += np.maximum(1 - np.abs(levels - number), 0) / len(offsets)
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
    levels = np.linspace(low, high, _N_TISSUES)
    field = np.ones(len(sample))
    weights = np.eye(design.shape[1])[0]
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
