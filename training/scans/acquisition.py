"""A subject's scan as it leaves the reconstruction: the truth, and two draws of its noise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import fft, special

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.filters import local_mean
from neurotpst.mesh.separable import along_axes
from neurotpst.noise.spectrum import frequencies_of
from training.scans.anatomy import averaged, field, log_uniform
from training.scans.subjects import Subject


@dataclass(frozen=True, eq=False)
class Acquired:
    """Volumes of the `truth`, of two independent `noises`, of `depth` in the head, and of `spots`.

    `kind` is "mri", "pet", "smooth", "counts" or "quiet". `zoom` is how many times finer the voxels
    have been made since.
    """

    kind: str
    truth: Floats
    noises: Floats
    depth: Floats
    spots: Floats
    voxel_size: Floats
    zoom: float = 1.0


def acquired(rng: Generator, subject: Subject) -> Acquired:
    """A random scan of the `subject`."""
    if subject.scans is not None:
        scan = _pet(rng, subject, subject.scans)
    elif subject.kind == "diffusion":
        return _mri(rng, subject)
    elif rng.random() < (0.07 if subject.kind == "object" else 0.015):
        scan = _counts(rng, subject)
    elif rng.random() < {"uptake": 0.65, "object": 0.7}.get(subject.kind, 0.06):
        scan = _smooth(rng, subject)
    else:
        is_coarse = rng.random() < (0.8 if subject.kind == "uptake" else 0.12)
        scan = _mri(rng, _coarsened(rng, subject) if is_coarse else subject)
    # A real head's own noise would pass for detail beside less, unless it has been blurred.
    has_own_noise = scan.kind == "mri" and subject.kind in ("real", "coarse")
    chance = {"pet": 0.05, "object": 0.4}.get(subject.kind, 0.16)
    if not has_own_noise and rng.random() < chance:
        share = np.float32(log_uniform(rng, 1e-3, 0.3))
        return replace(scan, kind="quiet", noises=share * scan.noises)
    return scan


def smoothed(volume: Floats, sds: Floats | float) -> Floats:
    """Through a Gaussian of `sds` voxels, with no darkening at the faces."""
    return local_mean(volume, np.ones(volume.shape, bool), sds)


def _pet(rng: Generator, subject: Subject, scans: Floats) -> Acquired:
    # Two draws make any number of others, though the more they are mixed the less they are skewed.
    angle = rng.choice([0, rng.uniform(0, np.pi / 2)], p=[0.7, 0.3])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    turn = turn[rng.permutation(2)] * rng.choice([1, log_uniform(rng, 0.3, 1.3)])
    noises = np.tensordot(turn.astype(np.float32), scans[1:] - scans[0], 1)
    return _of(subject, "pet", scans[0], noises)


def _coarsened(rng: Generator, subject: Subject) -> Subject:
    """With detail up to the highest frequency, as in diffusion and perfusion images."""
    anatomy = subject.anatomy
    sizes = anatomy.voxel_size
    factors = np.maximum(
        rng.uniform(1.3, 2) * sizes.min() * np.array([1, 1, rng.uniform(1, 1.6)]) / sizes, 1
    )
    coarse, spots = (
        averaged(rng, replace(anatomy, image=v), factors) for v in (anatomy.image, subject.spots)
    )
    return replace(subject, anatomy=coarse, spots=spots.image)


def _mri(rng: Generator, subject: Subject) -> Acquired:
    anatomy = subject.anatomy
    shape, sizes = anatomy.image.shape, anatomy.voxel_size
    least = {"real": 0.07, "coarse": 0.07, "diffusion": 0.2}.get(subject.kind, 0.03)
    sd = log_uniform(rng, least, 1.0) * _contrast(subject, anatomy.image)
    image = np.abs(anatomy.image + np.float32(sd * rng.uniform(5, 12)) * subject.spots)
    image *= np.exp(np.float32(rng.uniform(0, 0.2)) * field(rng, shape, 25))
    if rng.random() < 0.3:
        image = smoothed(image, rng.uniform(0.3, 0.8) * sizes.min() / sizes)
    if rng.random() < 0.2:
        # The signal decays during a long readout, which blurs it along one axis but not the noise.
        image = smoothed(image, np.eye(3)[rng.choice([0, 1, 2, 2])] * rng.uniform(0.4, 1.5))
    level = sd * np.exp(np.float32(rng.uniform(0, 0.3)) * field(rng, shape, rng.uniform(8, 22)))
    if rng.random() < (0.4 if sizes.min() > 2 else 0.12):
        # Physiological noise grows with the signal.
        share = rng.uniform(0.2, 0.8)
        level *= np.sqrt(1 - share + share * (image / rms(image)) ** 2)
    window = _k_space_window(rng, shape, is_2d=sizes[2] > 1.3 * sizes[0] or rng.random() < 0.3)
    response = window
    if rng.random() < (0.4 if sizes.min() > 2 else 0.12):
        # Pulsation and movement add noise that is smooth within a slice.
        x, y, _ = frequencies_of(shape)
        broad = np.exp(-(x * x + y * y) / np.float32(log_uniform(rng, 0.03, 0.2) ** 2))
        response = window * np.sqrt(1 + np.float32(log_uniform(rng, 0.3, 4)) * broad)
    truth = _filtered(image, window)
    return _of(subject, "mri", truth, level * _noises(rng, shape, response))


def _k_space_window(rng: Generator, shape: tuple[int, ...], is_2d: bool) -> Floats:
    """None, or cuts and apodisation along the axes, or a round one."""
    shares = [2 * np.abs(f) for f in frequencies_of(shape)]
    window = np.ones(np.broadcast_shapes(*(s.shape for s in shares)), np.float32)
    if rng.random() < 0.4:
        return window
    shares, apodised = shares[: 2 if is_2d else 3], rng.choice([0, rng.uniform(0, 1.5)])
    for share in shares:
        cut = rng.choice([1.3, rng.uniform(0.7, 1), rng.uniform(0.5, 1)], p=[0.55, 0.3, 0.15])
        window *= special.expit((cut - share) / log_uniform(rng, 0.01, 0.08))
        window *= np.exp(-apodised * rng.uniform(0.4, 1.2) * share**2)
    if rng.random() < 0.35:
        radii = np.sqrt(sum(share**2 for share in shares[rng.integers(len(shares) - 1) :]))
        window *= special.expit((rng.uniform(0.8, 1.15) - radii) / log_uniform(rng, 0.01, 0.12))
    return window


def _smooth(rng: Generator, subject: Subject) -> Acquired:
    """Blurred uptake under noise of a random spectrum, as in templates, maps and components."""
    image, shape = subject.anatomy.image, subject.anatomy.image.shape
    is_sharp = subject.kind == "object" and rng.random() < 0.55
    sd = 0 if is_sharp else log_uniform(rng, 0.6, 3.5)
    truth = smoothed(image, sd)
    if not is_sharp and rng.random() < 0.4:
        truth = smoothed(truth, 2 * sd) + np.float32(rng.uniform(0.1, 0.5)) * truth
    level = log_uniform(rng, 0.1, 1.8 if rng.random() < 0.8 else 20) * _contrast(subject, truth)
    chances = [0.35, 0.3, 0.35] if subject.kind == "object" else [0.48, 0.4, 0.12]
    width = rng.choice([0, rng.uniform(0.4, 1.3), rng.uniform(1, 2.2)], p=chances)
    if is_sharp and rng.random() < 0.5:
        truth = smoothed(truth, width * rng.uniform(1, 1.5))
    widths = width * rng.uniform(0.9, 1.1, 3) * np.where(rng.random(3) < 0.12, rng.random(3), 1)
    truth += np.float32(level * rng.uniform(4, 12)) * smoothed(subject.spots, widths)
    x, y, z = frequencies_of(shape)
    falls = zip((x, y, z), widths, strict=True)
    response = np.exp(-sum(np.float32(2 * np.pi**2 * w**2) * f**2 for f, w in falls))
    if rng.random() < 0.15:
        # The ramp of a reconstruction, within slices or, as in fully 3D ones, across them too.
        squares = x * x + y * y + np.float32(rng.choice([0, rng.random()])) * z * z
        response *= (squares + np.float32(log_uniform(rng, 0.01, 0.1) ** 2)) ** rng.uniform(0, 0.3)
    if rng.random() < 0.25:
        level *= (np.abs(truth) / rms(truth) + np.float32(0.05)) ** rng.uniform(0.2, 1)
    return _of(subject, "smooth", truth, np.float32(level) * _noises(rng, shape, response))


def _counts(rng: Generator, subject: Subject) -> Acquired:
    rates = smoothed(subject.anatomy.image * np.exp(subject.spots), log_uniform(rng, 0.5, 2))
    rates = np.abs(rates) * np.float32(log_uniform(rng, 0.02, 100) / rms(rates))
    return _of(subject, "counts", rates, np.float32(rng.poisson(rates, (2, *rates.shape)) - rates))


def _contrast(subject: Subject, image: Floats) -> float:
    inside = image[subject.anatomy.depth > 3]
    return float(max(inside.std(), 0.03 * inside.mean()))


def _noises(rng: Generator, shape: tuple[int, ...], response: Floats) -> Floats:
    """Two volumes of variance 1."""
    white = fft.rfftn(rng.standard_normal((2, *shape), dtype=np.float32), axes=(1, 2, 3))
    noises = fft.irfftn(white * np.float32(response), shape, axes=(1, 2, 3))
    return np.asarray(noises / noises.std())


def _filtered(image: Floats, window: Floats) -> Floats:
    """By cosines, which mirror the crop at its faces where a Fourier transform would wrap it."""
    if window.min() == 1:
        return image
    rows = [np.eye(m)[np.arange(n) // 2] for n, m in zip(image.shape, window.shape, strict=True)]
    return np.asarray(fft.idctn(fft.dctn(image) * along_axes(window, rows)))


def _of(subject: Subject, kind: str, truth: Floats, noises: Floats) -> Acquired:
    anatomy = subject.anatomy
    volumes = (np.asarray(each, np.float32) for each in (truth, noises, anatomy.depth))
    return Acquired(kind, *volumes, subject.spots, anatomy.voxel_size)
