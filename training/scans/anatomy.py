"""Things to scan: crops of real heads, and random tissue that owes nothing to any head."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.random import Generator
from scipy import ndimage

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.filters import blur
from neurotpst.mesh.separable import along_axes


@dataclass(frozen=True, eq=False)
class Anatomy:
    """An `image` of about 0 to 1, and each voxel's `depth` in mm below the head's surface."""

    image: Floats
    depth: Floats
    voxel_size: Floats


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def field(rng: Generator, shape: tuple[int, ...], sds: Floats | float) -> Floats:
    """Gaussian noise of SD 1, smooth over `sds` voxels. It is drawn on a grid that coarse."""
    matrices = []
    for length, sd in zip(shape, np.maximum(np.broadcast_to(sds, 3), 0.3), strict=True):
        sources = np.arange(-2 * sd, length + 2 * sd, max(1.2 * sd, 1))
        matrix = np.exp(-0.5 * np.minimum(abs(np.arange(length)[:, None] - sources) / sd, 6) ** 2)
        matrices.append(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))
    white = rng.standard_normal([matrix.shape[1] for matrix in matrices], dtype=np.float32)
    return along_axes(white, matrices)


def real(rng: Generator, files: tuple[Path, ...], shape: Ints, edge: Floats, curve: str) -> Anatomy:
    """A crop of a head in the `files`, with voxels of about `edge` mm but no finer than its own."""
    heads = real_heads(files)
    # Heads whose voxels are fine enough are preferred.
    chances = np.array([np.prod(np.minimum(edge / h.voxel_size, 1)) for h in heads])
    chances *= np.cbrt([np.count_nonzero(head.depth) for head in heads])
    head = heads[rng.choice(len(heads), p=chances / chances.sum())]
    factors = np.where(edge / head.voxel_size < 1.15, 1, edge / head.voxel_size)
    deep = np.argwhere(head.depth[::3, ::3, ::3] > rng.uniform(0.1, 0.5) * head.depth.max()) * 3
    sizes = np.minimum(np.ceil(shape * factors).astype(int), head.image.shape)
    firsts = np.clip(rng.choice(deep) - sizes // 2, 0, head.image.shape - sizes)
    box = tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))
    image = _through_curve(rng, head.image[box], head.depth[box], curve)
    return averaged(rng, Anatomy(image, head.depth[box], head.voxel_size), factors)


@cache
def real_heads(files: tuple[Path, ...]) -> list[Anatomy]:
    """Those in the `files`, which are nearly free of noise."""
    heads = []
    for path in files:
        img = nib.as_closest_canonical(nib.load(path))
        image, sizes = img.get_fdata(dtype=np.float32), np.array(img.header.get_zooms(), float)
        image /= np.quantile(image[image > image.mean()], 0.97)
        solid = blur(image, 2.5 / sizes) > 0.1
        solid = ndimage.binary_fill_holes(solid, np.pad(np.ones((3, 3, 1)), [(0,), (0,), (1,)]))
        depth = ndimage.distance_transform_edt(solid, sizes).astype(np.float32)
        heads.append(Anatomy(image, depth, sizes))
    return heads


def synthetic(rng: Generator, shape: Ints, edge: Floats, levels: Floats) -> Anatomy:
    """Folded sheets around a core, with nuclei, vessels, texture, and often a scalp.

    `levels` are those of fluid, the sheets and the core.
    """
    factors = np.clip(np.rint(edge / rng.uniform(0.7, 1.2)), 1, 4)
    fine, sizes = tuple((shape * factors).astype(int)), edge / factors

    def smooth(sd: float) -> Floats:
        return field(rng, fine, sd / sizes)

    def above(volume: Floats, threshold: float, sd: float) -> Floats:
        # A field that is smooth over `sd` changes by about 1 / sd in a millimetre.
        return np.asarray(np.clip((volume - threshold) * np.float32(sd / sizes.min()) + 0.5, 0, 1))

    def painted(image: Floats, share: Floats, level: float) -> Floats:
        return np.asarray(image + share * (np.float32(level) - image))

    scale = log_uniform(rng, 2, 6)
    folds = smooth(scale)
    folds -= np.float32(rng.uniform(0, 1.2)) * blur(folds, 1.3 * scale / sizes)
    folds = folds / folds.std() + np.float32(rng.uniform(0, 0.25)) * smooth(scale / 2.5)
    folds += np.float32(rng.uniform(0, 2.5)) * np.maximum(smooth(rng.uniform(8, 20)), -0.2)
    core = rng.uniform(-0.1, 0.7)
    fluid = core - rng.uniform(0.8, 2.2)
    # Two sheets that meet leave a thin cleft between them.
    outer = np.abs(folds - np.float32(fluid)) - 0.1 if rng.random() < 0.4 else folds - fluid
    image = painted(np.full(fine, levels[0], np.float32), above(outer, 0, 0.7 * scale), levels[1])
    image = painted(image, above(folds, core, 0.7 * scale * log_uniform(rng, 0.3, 1)), levels[2])
    for level in (levels[0], rng.uniform(min(levels), max(levels))):
        size = log_uniform(rng, 3, 10)
        image = painted(image, above(smooth(size), rng.uniform(1.4, 2.6), size), level)
    if rng.random() < 0.5:
        size, radius = rng.uniform(4, 9), log_uniform(rng, 0.3, 1.2)
        tubes = above(-np.hypot(smooth(size), smooth(size)), -0.7 * radius / size, size)
        image = painted(image, tubes * (smooth(6) > rng.uniform(-0.5, 1)), rng.uniform(0, 1.8))
    amount, slope = log_uniform(rng, 0.003, 0.2), rng.uniform(-0.3, 0.8)
    texture = sum(np.float32(amount * (sd / 2.5) ** slope) * smooth(sd) for sd in (1, 2.5, 6))
    image *= np.exp(texture * np.exp(np.float32(rng.uniform(0, 0.5)) * np.clip(smooth(5), -2, 2)))
    axes = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in fine))
    radii = np.sqrt(sum((axis / np.float32(rng.uniform(0.95, 1.5))) ** 2 for axis in axes))
    depth = np.maximum(1 - radii, 0) * np.float32(np.mean(shape * edge) / 2)
    if rng.random() < 0.5:
        scalp, skull = np.cumsum(rng.uniform(2, 6, 2))
        image = painted(image, above(-depth, -skull, 1), rng.uniform(0.02, 0.15))
        image = painted(image, above(-depth, -scalp, 1), log_uniform(rng, 0.15, 1.5))
    return averaged(rng, Anatomy(image * np.minimum(depth, 1), depth, sizes), factors)


def spots(rng: Generator, anatomy: Anatomy, count: int) -> Floats:
    """Lumpy ellipsoids from half a voxel to a centimetre in radius, of heights ±0.15 to ±1."""
    shape, sizes = anatomy.image.shape, anatomy.voxel_size
    volume, lumps = np.zeros(shape, np.float32), 1 + 0.15 * field(rng, shape, 2 / sizes)
    for centre in rng.uniform(0, shape, (count, 3)):
        radius = log_uniform(rng, 0.6 * sizes.min(), min(6 * sizes.min(), 10))
        reach = 2.5 * radius / sizes + 1
        ends = zip(np.maximum(centre - reach, 0), centre + reach + 1, strict=True)
        box = tuple(slice(int(low), int(high)) for low, high in ends)
        offsets = (np.moveaxis(np.mgrid[box], 0, -1) - centre) * sizes
        own = tuple(slice(n) for n in volume[box].shape)
        distance = np.linalg.norm(offsets[own] @ (np.eye(3) + rng.normal(0, 0.2, (3, 3))), axis=-1)
        rim = sizes.min() * log_uniform(rng, 0.5, 2)
        share = np.clip((radius - distance * lumps[box]) / rim + 0.5, 0, 1)
        volume[box] += rng.choice([-1, 1]) * log_uniform(rng, 0.15, 1) * share
    return volume


def _through_curve(rng: Generator, image: Floats, depth: Floats, curve: str) -> Floats:
    """Other contrasts of a T1, whose fluid, grey and white matter are near 0.2, 0.6 and 0.9."""
    if curve == "own":
        return image
    knots = np.sort(np.array([0.2, 0.5, 0.65, 0.9]) + rng.normal(0, 0.04, 4))
    levels = {
        "any": rng.uniform(0.1, 1, 4),
        "fluid": np.array([log_uniform(rng, 0.6, 1.8), 0.5, 0.42, rng.uniform(0.25, 0.4)]),
        "grey": np.array([0.1, 1, 1, rng.uniform(0.15, 0.5)]),
        "white": np.array([0.25, 0.55, 0.55, rng.uniform(0.7, 1.2)]),
    }[curve]
    mapped = np.interp(image, [*knots, 2], [*levels, levels[-1]]).astype(np.float32)
    brain = np.clip((depth - 10) / 4, 0, 1)
    return np.asarray(brain * mapped + (1 - brain) * image * np.float32(rng.uniform(0.2, 0.8)))


def averaged(rng: Generator, fine: Anatomy, factors: Floats) -> Anatomy:
    """On voxels `factors` times as long: their means, or as MRI's k-space cuts them off."""
    boxes, sincs = [], []
    for length, factor in zip(fine.image.shape, factors, strict=True):
        centres = (np.arange(max(length // factor, 1))[:, None] + 0.5) * factor - 0.5
        offsets = np.arange(length) - centres
        boxes.append(np.clip((factor + 1) / 2 - abs(offsets), 0, 1))
        sincs.append(np.sinc(offsets / factor) * np.exp(-((offsets / factor / 8) ** 2)))
    chosen = [*sincs[:2], boxes[2]] if rng.random() < 0.4 else boxes
    image, depth = (
        along_axes(volume, [m / m.sum(axis=1, keepdims=True) for m in matrices])
        for volume, matrices in ((fine.image, chosen), (fine.depth, boxes))
    )
    return Anatomy(image, depth, fine.voxel_size * factors)
