"""Frames that are faults of the scanner, which would spoil the others in a joint fit.

Each is judged by its own part: what the other frames cannot predict of it.
"""

from functools import partial

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.spectrum import Fourier
from neurotpst.runtime.compiled import side_by_side
from neurotpst.volume.series.cells import gram

# A frame is held against the median of this many quieter and as many louder ones.
_FRAMES_AROUND = 3
# Stripes and lost slices are single waves above this many cycles a voxel, with this many times the
# power of the waves around them. Noise reaches about 30.
_LOWEST = 0.08
_PEAK = 100
# The share of a frame's own part, above that frequency, that such waves must hold to matter. Faults
# give 0.3 and more. The anatomy of a thin slab's only unweighted diffusion frame gives up to 0.16.
_HARMFUL = 0.22
# Garbage has this share of its variance to itself, and this many times those others' own.
_ALL_ITS_OWN = 0.95
_LOUDER = 2.0
# So has a lone unweighted diffusion frame, but anatomy has more than this below that frequency.
_BROAD = 0.06


def corrupt_frames(values: Floats, units: Floats, voxels: Voxels) -> Bools:
    """Among (n, frames) `values` of mean 0 and SD 1, which stand for `units` times as much."""
    if (n_frames := len(units)) <= _FRAMES_AROUND:
        return np.zeros(n_frames, bool)
    precision = np.linalg.inv(gram(values) / len(values) + 1e-4 * np.eye(n_frames))
    shares = 1 / np.diag(precision)
    unpredicted = shares * units**2
    order = np.argsort(unpredicted)
    around = np.empty(n_frames)
    around[order] = ndimage.median_filter(unpredicted[order], 2 * _FRAMES_AROUND + 1, mode="mirror")

    fourier = Fourier(voxels.grid.shape)
    parts = values @ (precision * shares).astype(np.float32)
    is_fine = sum(f**2 for f in fourier.frequencies) > _LOWEST**2

    def broad_and_in_peaks(part: Floats) -> tuple[float, float]:
        power = np.abs(fourier.forward(voxels.volume(part))) ** 2 + np.float32(1e-12)
        logs = fourier.in_cells(np.log(power))
        usual = logs.with_power(np.exp(logs.power)).at(fourier.frequencies)
        fine = power[is_fine].sum()
        in_peaks = power[is_fine & (power > _PEAK * usual)].sum()
        return 1 - fine / power.sum(), in_peaks / (fine or 1)

    broad, striped = np.transpose(side_by_side([partial(broad_and_in_peaks, p) for p in parts.T]))
    is_garbage = (shares > _ALL_ITS_OWN) & (unpredicted > _LOUDER * around) & (broad < _BROAD)
    return np.asarray(is_garbage | (striped > _HARMFUL + np.median(striped)))
