"""Things to scan that are no head: test objects of simple shapes, down to nothing at all."""

import numpy as np
from numpy.random import Generator

from neurotpst.arrays import Floats, Ints
from training.scans.anatomy import Anatomy, field, log_uniform


def simple_object(rng: Generator, shape: Ints, edge: Floats) -> Anatomy:
    """A uniform or slowly varying body with a few balls, walls, sheets, rods or lumps in it."""
    places = np.moveaxis(np.indices(shape, np.float32), 0, -1) - np.float32(shape - 1) / 2
    places *= np.float32(edge / edge.min())
    half = places.max(axis=(0, 1, 2))
    image = np.full(shape, rng.uniform(0.2, 0.6), np.float32)
    image *= np.exp(np.float32(rng.choice([0, 0.2])) * field(rng, image.shape, rng.uniform(5, 15)))
    for _ in range(rng.choice([0, 1, 3, 8], p=[0.1, 0.3, 0.35, 0.25])):
        height = rng.choice([-0.2, 1]) * log_uniform(rng, 0.1, 1)
        image += np.float32(height) * _figure(rng, places - np.float32(rng.normal(0, half / 3)))
    scaled = places / np.float32(half * rng.uniform(0.9, 1.5, 3))
    radii = np.linalg.norm(scaled[..., : rng.choice([2, 3])], axis=-1)
    depth = np.maximum(1 - radii, 0) * np.float32(np.mean(shape * edge) / 2)
    return Anatomy(np.abs(image) * np.minimum(depth, 1), depth, edge)


def _figure(rng: Generator, places: Floats) -> Floats:
    """A volume of 0 to 1 around the origin of `places`, which are in voxels."""
    turn = np.eye(3)[rng.permutation(3)]
    if rng.random() < 0.7:
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    turned = places @ turn.astype(np.float32)
    kind = rng.choice(["solid", "wall", "rings", "waves", "lumps"])
    if kind == "lumps":
        size = log_uniform(rng, 1, 6)
        inside = size * (field(rng, places.shape[:3], size) - rng.uniform(-0.5, 2.2))
        return np.asarray(np.clip(inside / log_uniform(rng, 0.1, 3) + 0.5, 0, 1))
    if kind == "waves":
        rates = [log_uniform(rng, 0.1, 1.5) for _ in range(rng.integers(1, 4))]
        waves = np.prod([np.cos(rate * turned[..., n]) for n, rate in enumerate(rates)], axis=0)
        return np.asarray((1 + waves) / 2)
    # Distances to a point, a line or a plane give balls, rods and slabs.
    distance = np.linalg.norm(turned[..., : rng.choice([3, 2, 1], p=[0.6, 0.25, 0.15])], axis=-1)
    inside = log_uniform(rng, 0.5, 20) - distance
    if kind == "wall":
        inside = log_uniform(rng, 0.4, 2) - np.abs(inside)
    elif kind == "rings":
        period = log_uniform(rng, 0.5, 5)
        inside = period * np.sin(distance / period)
    return np.asarray(np.clip(inside / log_uniform(rng, 0.1, 3) + 0.5, 0, 1))
