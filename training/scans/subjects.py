"""What is slow to simulate, made once and kept in the work folder: anatomy, and reconstructions."""

import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from neurotpst.arrays import Floats, Ints
from phantoms.scanner import Reconstruction, Scanner
from training.scans.anatomy import Anatomy, field, log_uniform, real, spots, synthetic
from training.scans.objects import simple_object


@dataclass(frozen=True, eq=False)
class Subject:
    """An `anatomy`, and `spots` of heights up to ±1 to add to it.

    For the kind "pet", `scans` holds the reconstruction of the expected counts and those of two
    draws, with the spots in them.
    """

    kind: str
    anatomy: Anatomy
    spots: Floats
    scans: Floats | None = None


def subject_file(work: Path, number: int) -> Path:
    """Where a subject is kept."""
    return work / "subjects" / f"{number}.pickle"


def stored_subject(work: Path, number: int) -> Subject:
    """One that was made before."""
    return pickle.loads(subject_file(work, number).read_bytes())


def random_subject(heads: tuple[Path, ...], kind: str, number: int) -> Subject:
    """The subject of this `kind` and `number`, from the clean scans in `heads` or from none."""
    rng = np.random.default_rng([number, 0])
    if kind == "pet":
        return _reconstructed(rng, heads)
    if kind == "diffusion":
        return _diffusion(rng, heads)
    edge, shape = np.full(3, log_uniform(rng, 0.7, 2)), np.array([60, 60, 48])
    if kind in ("coarse", "uptake"):
        edge = np.full(3, rng.uniform(2, 3.8) if kind == "coarse" else rng.uniform(1.5, 3))
    if kind != "uptake" and rng.random() < 0.4:
        edge[2], shape = min(edge[2] * log_uniform(rng, 1.2, 8), 7), np.array([84, 84, 20])
    if kind == "uptake":
        anatomy = _uptake(rng, heads, shape, edge)
    elif kind == "object":
        anatomy = simple_object(rng, shape, edge)
    elif kind == "synthetic":
        anatomy = synthetic(rng, shape, edge, rng.permutation([1, *rng.uniform(0.1, 0.9, 2)]))
    else:
        curve = rng.choice(["own", "any", "fluid", "grey"], p=[0.62, 0.12, 0.16, 0.1])
        anatomy = real(rng, heads, shape, edge, curve)
    return Subject(kind, anatomy, spots(rng, anatomy, rng.choice([0, 10, 50])))


def _reconstructed(rng: Generator, heads: tuple[Path, ...]) -> Subject:
    width = rng.choice([2, rng.uniform(1.2, 3.4), rng.uniform(0.8, 1.4)], p=[0.42, 0.43, 0.15])
    edge = np.array([width, width, width * rng.choice([1, rng.uniform(1, 1.7)])])
    shape = np.array([64, 64, 40])
    is_object = rng.random() < 0.1
    anatomy = simple_object(rng, shape, edge) if is_object else _uptake(rng, heads, shape, edge)
    anatomy = replace(anatomy, voxel_size=edge)
    added = spots(rng, anatomy, rng.choice([0, 10, 40]))
    activity = anatomy.image * np.exp(np.float32(rng.uniform(1, 2)) * added)
    activity = np.abs(activity) + np.float32(1e-3)
    how = Reconstruction(
        "fbp" if rng.random() < 0.2 else "osem",
        int(rng.integers(2, 9)),
        models_blur=rng.random() < 0.35,
        filter_fwhm=0,
        rounding=0,
    )
    scanner = Scanner(np.minimum(anatomy.depth, 1), edge, rng.uniform(2.5, 6))
    in_a_mm3 = log_uniform(rng, 2.5, 40) if rng.random() < 0.6 else log_uniform(rng, 0.5, 2000)
    counts = in_a_mm3 * np.count_nonzero(anatomy.depth) * edge.prod()
    seeds = None, *rng.integers(2**31, size=2)
    scans = np.array([scanner.scan(activity, counts, how, seed) for seed in seeds], np.float32)
    return Subject("pet", anatomy, added, scans)


def _diffusion(rng: Generator, heads: tuple[Path, ...]) -> Subject:
    """A head whose signal falls wherever its fibres run along the gradient."""
    edge = rng.uniform(1.5, 3) * np.array([1, 1, rng.choice([1, rng.uniform(1, 1.6)])])
    shape = np.array([64, 64, rng.choice([16, 40])])
    anatomy = real(rng, heads, shape, edge, rng.choice(["own", "any", "grey", "white"]))

    def smooth(sd: float) -> Floats:
        return field(rng, anatomy.image.shape, sd / anatomy.voxel_size)

    length = log_uniform(rng, 2.5, 8)
    squares = np.square([smooth(length) for _ in range(3)])
    anisotropy = np.clip(smooth(2 * length) + 0.3, 0.15, 1) * rng.uniform(0.1, 1.6)
    texture = log_uniform(rng, 0.02, 0.15) * smooth(rng.uniform(0.4, 1.2) * edge[0])
    logs = texture - anisotropy * (squares[0] / squares.sum(axis=0) - 1 / 3)
    anatomy = replace(anatomy, image=anatomy.image * np.exp(logs, dtype=np.float32))
    return Subject("diffusion", anatomy, spots(rng, anatomy, rng.choice([0, 10])))


def _uptake(rng: Generator, heads: tuple[Path, ...], shape: Ints, edge: Floats) -> Anatomy:
    if rng.random() < 0.5:
        return real(rng, heads, shape, edge, rng.choice(["grey", "white"]))
    levels = [0.1, 1, rng.uniform(0.15, 0.5)], [0.3, 0.55, rng.uniform(0.6, 1.2)]
    return synthetic(rng, shape, edge, rng.choice(levels))
