"""What a pipeline does to a scan, in any order. Each step takes and gives an `Acquired`."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.spatial.transform import Rotation

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.filters import blur
from neurotpst.mesh.separable import along_axes
from training.scans import console
from training.scans.acquisition import Acquired, smoothed
from training.scans.anatomy import field, log_uniform

# What came from beyond the scan lies this far outside the head, in mm, and so in no mask.
_BEYOND = -50
# Finer voxels would leave too little of a head in the crop.
_MOST_ZOOM = 3.4


def through_a_pipeline(rng: Generator, scan: Acquired) -> tuple[Acquired, tuple[str, ...]]:
    """The `scan` after a few random steps, and their names."""
    chances = {stored: 0.15, resliced: 0.08, warped: 0.08, smoothing: 0.2, floor: 0.22}
    steps = [step for step, chance in chances.items() if rng.random() < chance]
    steps += [averaged] * (rng.random() < 0.12)
    steps += [rng.choice([resliced, warped])] * (not steps or rng.random() < 0.8)
    steps = list(rng.permutation(steps))
    # Most scans leave the scanner as whole numbers.
    steps = [stored] * (rng.random() < 0.55) + steps
    for step in steps:
        if np.any(scan.depth > 1):
            scan = step(rng, scan)
    return scan, tuple(step.__name__ for step in steps)


def stored(rng: Generator, scan: Acquired) -> Acquired:
    """Rounded. From here on the rounding is part of the noise, and is resampled with it."""
    rounded = console.rounded(rng, scan.truth + scan.noises, scan.depth > 1)
    return replace(scan, noises=rounded - scan.truth)


def resliced(rng: Generator, scan: Acquired) -> Acquired:
    """Moved rigidly onto new voxels, which are often finer."""
    sizes, places = _new_grid(rng, scan, finer=0.55)
    if rng.random() < 0.8:
        places = np.tensordot(_turn(rng), places, 1)
    return _sampled(rng, scan, places, sizes)


def warped(rng: Generator, scan: Acquired) -> Acquired:
    """Turned, stretched, and moved by a smooth random field."""
    sizes, places = _new_grid(rng, scan, finer=0.25)
    places = np.tensordot(_turn(rng) * np.exp(rng.normal(0, 0.07, 3)), places, 1)
    length = log_uniform(rng, 2.5, 12) * scan.voxel_size.min()
    # A field that is smooth over a length L has slopes of 1 / (√2 L).
    reach = rng.uniform(0.03, 0.25) * np.sqrt(2) * length
    moves = [reach * field(rng, places.shape[1:], length / sizes) for _ in range(3)]
    return _sampled(rng, scan, places + moves, sizes)


def smoothing(rng: Generator, scan: Acquired) -> Acquired:
    """The same filters that a console has, but after other steps."""
    return console.filtered(rng, scan)


def floor(rng: Generator, scan: Acquired) -> Acquired:
    """Fainter and finer noise on top, as dithering leaves, or a projector with wide bins.

    The first is white. The second is so only within slices, and grows with the signal.
    """
    added = rng.standard_normal(scan.noises.shape, np.float32)
    level = np.float32(log_uniform(rng, 0.02, 0.6) * rms(scan.noises[:, scan.depth > 1]))
    if rng.random() < 0.5:
        sds = np.r_[np.full(2, rng.uniform(0, 0.55)), rng.uniform(0, 2)]
        added = np.array([blur(each, sds) for each in added])
        added /= added.std()
    if rng.random() < 0.5:
        signal = np.abs(scan.truth) / np.float32(rms(scan.truth[scan.depth > 1]) + 1e-9)
        level = level * (signal + np.float32(0.05)) ** np.float32(rng.uniform(0.4, 1))
    return replace(scan, noises=scan.noises + level * added)


def averaged(rng: Generator, scan: Acquired) -> Acquired:
    """The mean of a few frames, each of them stored and then moved back into place."""
    level = np.sqrt(smoothed(np.square(scan.noises).mean(axis=0), 2.5)) + np.float32(1e-12)
    count, degree = rng.integers(2, 6), rng.choice([1, 3])
    frames = []
    # Mirror images of the noise stand in for further draws of it.
    for axes in [(), (1, 2), (1, 3), (2, 3), (1, 2, 3)][:count]:
        noises = np.float32(np.sqrt(count)) * level * np.flip(scan.noises / level, axes)
        frame = replace(scan, noises=noises)
        frame = stored(rng, frame) if rng.random() < 0.5 else frame
        matrices = [
            console.interpolator(n, np.clip(np.arange(n) + rng.normal(0, 0.3), 0, n - 1), degree)
            for n in scan.truth.shape
        ]
        frames.append([along_axes(each, matrices) for each in (frame.truth, *frame.noises)])
    truth, *noises = np.mean(frames, axis=0)
    return replace(scan, truth=truth, noises=np.array(noises))


def _new_grid(rng: Generator, scan: Acquired, finer: float) -> tuple[Floats, Floats]:
    """Its (3,) voxel edges and (3, ...) places in mm. It is much finer by the chance `finer`."""
    old = scan.voxel_size
    factor = rng.choice([1, rng.uniform(0.75, 1.35)])
    if rng.random() < finer:
        factor = rng.choice([2, log_uniform(rng, 1.35, _MOST_ZOOM)])
    factor = min(factor, max(_MOST_ZOOM / scan.zoom, 1))
    sizes = np.full(3, max(old.min() / factor, old.max() / 5))
    if rng.random() < 0.2:
        sizes = old / factor
    most = console.LARGEST if factor > 1.35 else (66, 66, 52)
    shape = np.clip((np.array(scan.truth.shape) - 2) * old / sizes, 5, most).astype(int)
    return sizes, ((np.indices(shape).T - shape // 2) * sizes).T


def _turn(rng: Generator) -> Floats:
    return Rotation.from_rotvec(rng.normal(0, log_uniform(rng, 0.01, 0.2), 3)).as_matrix()


def _sampled(rng: Generator, scan: Acquired, places: Floats, sizes: Floats) -> Acquired:
    """At `places` in mm from about the scan's middle, which become voxels of these `sizes`."""
    middle = np.array(scan.truth.shape) // 2 + rng.random(3) * (rng.random() < 0.8)
    indices = np.ascontiguousarray((places.T / scan.voxel_size + middle).T)
    order = rng.choice([0, 1, 3], p=[0.04, 0.6, 0.36])
    truth, *noises = (
        ndimage.map_coordinates(each, indices, order=order, mode="mirror")
        for each in (scan.truth, *scan.noises)
    )
    depth, spots = (
        ndimage.map_coordinates(each, indices, order=0, cval=outside)
        for each, outside in ((scan.depth, _BEYOND), (scan.spots, 0))
    )
    zoom = scan.zoom * np.cbrt(np.prod(scan.voxel_size / sizes))
    return Acquired(scan.kind, truth, np.array(noises), depth, spots, sizes, zoom)
