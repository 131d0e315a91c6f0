"""Random scans with their truth, and with the noise model that the package finds for each."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import fft, special

from neurotpst.arrays import Bools, Floats, Ints, rms
from neurotpst.mesh.filters import along_axes, blur, gaussian_matrix, local_mean
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import voxels_of
from neurotpst.noise.measure import noise_of_image, noise_of_samples
from neurotpst.noise.model import NoiseModel
from phantoms.scanner import Reconstruction, Scanner, rotated
from training.anatomy import Anatomy, field, log_uniform, real, spots, synthetic


@dataclass(frozen=True, eq=False)
class Scan:
    """Volumes of the `truth`, the `noisy` scan, which is NaN where missing, and where `spots` are.

    `noise` was measured in all of its mask, and `region` is the part of that to be fitted.
    """

    kind: str
    truth: Floats
    noisy: Floats
    spots: Bools
    region: Bools
    voxel_size: Floats
    strides: Ints
    noise: NoiseModel


@dataclass(frozen=True, eq=False)
class _Acquired:
    anatomy: Anatomy
    truth: Floats
    noisy: Floats
    spots: Floats
    strides: tuple[int, int, int] = (1, 1, 1)


def random_scan(folder: Path, seed: int, is_quiet: bool) -> Scan:
    """The scan of this `seed`, from the heads in `folder` or from none.

    One that `is_quiet` has so little noise that the noise model takes its detail for it.
    """
    rng = np.random.default_rng([seed, 0])
    kind = rng.choice(list(_KINDS), p=[share for _, share in _KINDS.values()])
    while True:
        scan = _quiet(rng, folder) if is_quiet else _KINDS[kind][0](rng, folder)
        if np.count_nonzero(mask := _mask(rng, scan.anatomy)) > 2000:
            break
    grid = Grid(mask.shape, np.diag([*scan.anatomy.voxel_size, 1]))
    labels = _labels(rng, scan.anatomy, mask)
    box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(mask))
    voxels, noisy = voxels_of(mask, labels, grid), _with_gaps(rng, scan.noisy)
    if rng.random() < 0.2:
        noise = noise_of_samples(voxels, (noisy - scan.truth)[mask][:, None], noisy[mask])
    else:
        noise = noise_of_image(voxels, noisy[mask].astype(float))
    region = voxels.regions == rng.choice(voxels.regions[voxels.mask])
    volumes = scan.truth[box], noisy[box], np.abs(scan.spots[box]) > 0.05, region
    return Scan(str(kind), *volumes, grid.voxel_size, np.array(scan.strides), noise)


def _mri(rng: Generator, folder: Path, share_of_real: float = 0.62) -> _Acquired:
    edge = np.full(3, log_uniform(rng, 0.7, 1.5) if rng.random() < 0.7 else rng.uniform(1.5, 3.5))
    shape = np.array([60, 60, 48])
    if rng.random() < 0.4:
        edge[2], shape = min(edge[2] * log_uniform(rng, 1.2, 8), 7), np.array([84, 84, 20])
    if is_real := rng.random() < share_of_real:
        curve = rng.choice(["own", "any", "fluid", "grey"], p=[0.45, 0.2, 0.27, 0.08])
        anatomy = real(rng, folder, shape, edge, curve)
    else:
        anatomy = synthetic(rng, shape, edge, rng.permutation([1, *rng.uniform(0.1, 0.9, 2)]))
    # Real heads have a little noise of their own, which must stay well under what is added.
    least = 0.004 if not is_real and rng.random() < 0.25 else 0.07
    sd = log_uniform(rng, least, 0.85) * float(anatomy.image[anatomy.depth > 3].std())
    added = spots(rng, anatomy, rng.choice([0, 15, 60]))
    image = np.abs(anatomy.image + np.float32(sd * rng.uniform(5, 12)) * added)
    image *= np.exp(np.float32(rng.uniform(0, 0.2)) * field(rng, image.shape, 25))
    if rng.random() < 0.3:
        image = _smoothed(image, rng.uniform(0.3, 0.8) * edge.min() / anatomy.voxel_size)
    windows = _k_space_windows(rng, image.shape, anatomy.voxel_size)
    truth = along_axes(image, windows)
    level = sd * np.exp(np.float32(rng.uniform(0, 0.3)) * field(rng, image.shape, 18))
    if rng.random() < 0.12:
        level *= np.sqrt(0.4 + 0.6 * (truth / rms(truth)) ** 2)
    first, second = (level * _noise(rng, windows) for _ in range(2))
    if rng.random() < 0.5:
        return _Acquired(anatomy, truth, truth + first, added)
    # No smoothing removes the floor of a magnitude image, so the truth is its Rician mean.
    q = np.square(truth / level) / 4
    mean = level * np.sqrt(np.pi / 2) * ((1 + 2 * q) * special.i0e(q) + 2 * q * special.i1e(q))
    return _Acquired(anatomy, mean.astype(np.float32), np.hypot(truth + first, second), added)


def _k_space_windows(rng: Generator, shape: tuple[int, ...], sizes: Floats) -> list[Floats]:
    """For each axis the matrix of a filter: none, zero-filling, or an apodising window."""
    is_plain, is_2d = rng.random() < 0.4, sizes[2] > 1.3 * sizes[0] or rng.random() < 0.3
    matrices, apodised = [], rng.choice([0, rng.uniform(0, 1.2)])
    for axis, length in enumerate(shape):
        shares = np.arange(length) / length
        cut = rng.choice([1.2, rng.uniform(0.7, 1), rng.uniform(0.5, 1)], p=[0.55, 0.3, 0.15])
        response = special.expit((cut - shares) / log_uniform(rng, 0.01, 0.08))
        response *= np.exp(-apodised * rng.uniform(0.4, 1.2) * shares**2)
        if is_plain or (is_2d and axis == 2):
            response[:] = 1
        cosines = fft.dct(np.eye(length), norm="ortho", axis=0)
        matrices.append(cosines.T * response @ cosines)
    return matrices


def _pet(rng: Generator, folder: Path) -> _Acquired:
    width = rng.choice([2, rng.uniform(1.3, 3.2)])
    edge = np.array([width, width, width * rng.choice([1, rng.uniform(1, 1.6)])])
    anatomy = _uptake(rng, folder, np.array([64, 64, 40]), edge)
    anatomy = replace(anatomy, voxel_size=edge)
    added = spots(rng, anatomy, rng.choice([0, 10, 40]))
    activity = anatomy.image * np.exp(np.float32(rng.uniform(1, 2)) * added) + np.float32(1e-3)
    is_fbp, models_blur = rng.random() < 0.22, rng.random() < 0.2
    how = Reconstruction(
        "fbp" if is_fbp else "osem",
        int(rng.integers(2, 7)),
        models_blur,
        filter_fwhm=rng.choice([0, rng.uniform(1.5, 6)], p=[0.25, 0.75]),
        axial_taps=rng.random() < 0.3,
    )
    scanner = Scanner(np.minimum(anatomy.depth, 1), edge, rng.uniform(2.5, 6))
    in_a_mm3 = log_uniform(rng, 2.5, 25) if rng.random() < 0.6 else log_uniform(rng, 0.5, 2000)
    counts = in_a_mm3 * np.count_nonzero(anatomy.depth) * edge.prod()
    truth, noisy = (scanner.scan(activity, counts, how, s) for s in (None, rng.integers(2**31)))
    if rng.random() < 0.2:
        turn = tuple(rng.normal(0, 7, 3))
        truth, noisy, added, depth = (
            rotated(each, edge, turn) for each in (truth, noisy, added, anatomy.depth)
        )
        anatomy = replace(anatomy, depth=depth)
    return _Acquired(anatomy, truth, noisy, added)


def _uptake(rng: Generator, folder: Path, shape: Ints, edge: Floats) -> Anatomy:
    if rng.random() < 0.5:
        return real(rng, folder, shape, edge, rng.choice(["grey", "white"]))
    levels = [0.1, 1, rng.uniform(0.15, 0.5)], [0.3, 0.55, rng.uniform(0.6, 1.2)]
    return synthetic(rng, shape, edge, rng.choice(levels))


def _smooth(rng: Generator, folder: Path) -> _Acquired:
    """Blurred uptake under noise that is white or filtered, as in templates and components."""
    edge = np.full(3, rng.uniform(1.5, 3))
    anatomy = _uptake(rng, folder, np.array([64, 64, 52]), edge)
    sd = log_uniform(rng, 0.6, 3.5)
    truth = _smoothed(anatomy.image, sd)
    if rng.random() < 0.4:
        truth = _smoothed(truth, 2 * sd) + np.float32(rng.uniform(0.1, 0.5)) * truth
    level = (
        log_uniform(rng, 0.1, 1.5 if rng.random() < 0.8 else 10) * truth[anatomy.depth > 3].std()
    )
    added = spots(rng, anatomy, rng.choice([0, 6, 25]))
    width = rng.choice([0, rng.uniform(0.4, 1.3)], p=[0.6, 0.4])
    truth += np.float32(level * rng.uniform(4, 12)) * _smoothed(added, width)
    filters = [gaussian_matrix(n, width * rng.uniform(0.9, 1.1)) for n in truth.shape]
    return _Acquired(anatomy, truth, truth + np.float32(level) * _noise(rng, filters), added)


def _oversampled(rng: Generator, folder: Path) -> _Acquired:
    """A scan for a coarse lattice: resampled to finer voxels, or smooth under heavy white noise."""
    scan = rng.choice([_pet, _smooth, _mri], p=[0.35, 0.5, 0.15])(rng, folder)
    sizes = scan.anatomy.voxel_size
    strides = np.where(sizes < 1.7 * sizes.min(), 2, 1)
    matrices = []
    for length, stride in zip(scan.truth.shape, strides, strict=True):
        first = rng.integers(max(length - 42, 0) + 1)
        places = np.arange(first, min(first + 42, length - 1), 1 / stride)
        matrices.append(np.maximum(1 - abs(places[:, None] - np.arange(length)), 0))
    truth, noisy, added, depth, image = (
        along_axes(each, matrices)
        for each in (scan.truth, scan.noisy, scan.spots, scan.anatomy.depth, scan.anatomy.image)
    )
    if rng.random() < 0.5:
        level = np.float32(2 * (noisy - truth).std())
        truth = _smoothed(truth, 0.4 * strides)
        noisy = truth + level * rng.standard_normal(truth.shape, dtype=np.float32)
    return _Acquired(Anatomy(image, depth, sizes / strides), truth, noisy, added, tuple(strides))


def _quiet(rng: Generator, folder: Path) -> _Acquired:
    """Real heads serve only blurred, since their own noise would pass for detail."""
    kinds = [partial(_mri, share_of_real=0), _pet, _smooth]
    scan = rng.choice(kinds, p=[0.55, 0.2, 0.25])(rng, folder)
    share = np.float32(log_uniform(rng, 3e-4, 0.3))
    return replace(scan, noisy=scan.truth + share * (scan.noisy - scan.truth))


_KINDS = {
    "mri": (_mri, 0.5),
    "pet": (_pet, 0.27),
    "smooth": (_smooth, 0.14),
    "oversampled": (_oversampled, 0.09),
}


def _noise(rng: Generator, filters: list[Floats]) -> Floats:
    white = rng.standard_normal([len(each) for each in filters], dtype=np.float32)
    return along_axes(white, [m / np.linalg.norm(m, axis=1, keepdims=True) for m in filters])


def _smoothed(volume: Floats, sds: Floats | float) -> Floats:
    return local_mean(volume, np.ones(volume.shape, bool), sds)


def _mask(rng: Generator, anatomy: Anatomy) -> Bools:
    """All of the volume, the head, or something like its brain; rarely, only a few slices."""
    depth = rng.choice([-1, 1, rng.uniform(3, 16)], p=[0.12, 0.3, 0.58])
    ragged = anatomy.depth + rng.uniform(0, 2) * field(rng, anatomy.depth.shape, 1.5) * (depth > 1)
    mask = np.asarray(ragged > depth)
    if rng.random() < 0.03:
        mask &= abs(np.arange(mask.shape[2]) - mask.shape[2] // 2) <= rng.integers(3)
    return mask


def _labels(rng: Generator, anatomy: Anatomy, mask: Bools) -> Ints | None:
    """Tissues by their intensity, or parcels that ignore them."""
    if rng.random() > 0.1:
        return None
    guide = blur(anatomy.image, 0.6) if rng.random() < 0.7 else field(rng, mask.shape, 5)
    return np.digitize(guide, np.quantile(guide[mask], rng.uniform([0.1, 0.5], [0.3, 0.7])))


def _with_gaps(rng: Generator, volume: Floats) -> Floats:
    if rng.random() > 0.07:
        return volume
    scattered = rng.random(volume.shape) < rng.choice([0, rng.uniform(0, 0.4)])
    holes = field(rng, volume.shape, rng.uniform(1, 4)) > rng.uniform(1.3, 2.5)
    return np.where(scattered | holes, np.float32(np.nan), volume)
