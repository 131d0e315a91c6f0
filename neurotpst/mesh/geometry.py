"""Volumes and barycentric gradients of tetrahedra."""

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.runtime.compiled import in_place_kernel, inner_kernel


@inner_kernel
def determinant(vertices: Floats, a: int, b: int, c: int, d: int) -> float:
    """Six times the signed volume of the tetrahedron with these vertex numbers."""
    total = 0.0
    for x in range(3):
        y, z = (x + 1) % 3, (x + 2) % 3
        total += (vertices[d, x] - vertices[a, x]) * _cross(vertices, a, b, c, y, z)
    return total


@inner_kernel
def _cross(vertices: Floats, a: int, b: int, c: int, y: int, z: int) -> float:
    """The component of (b − a) × (c − a) that is normal to axes `y` and `z`."""
    by, bz = vertices[b, y] - vertices[a, y], vertices[b, z] - vertices[a, z]
    cy, cz = vertices[c, y] - vertices[a, y], vertices[c, z] - vertices[a, z]
    return float(by * cz - bz * cy)


def volumes(vertices: Floats, tetrahedra: Ints) -> Floats:
    """The (T,) unsigned volumes."""
    result = np.empty(len(tetrahedra))
    _fill_volumes(vertices, tetrahedra, result)
    return result


def barycentric_gradients(vertices: Floats, tetrahedra: Ints) -> Floats:
    """The (T, 4, 3) gradients: each is normal to a face, and one over the height long."""
    result = np.zeros((len(tetrahedra), 4, 3))
    _fill_gradients(vertices, tetrahedra, result)
    return result


@in_place_kernel
def _fill_volumes(vertices: Floats, tetrahedra: Ints, result: Floats) -> None:
    for t in range(len(tetrahedra)):
        a, b, c, d = tetrahedra[t, 0], tetrahedra[t, 1], tetrahedra[t, 2], tetrahedra[t, 3]
        result[t] = abs(determinant(vertices, a, b, c, d)) / 6


@in_place_kernel
def _fill_gradients(vertices: Floats, tetrahedra: Ints, result: Floats) -> None:
    for t in range(len(tetrahedra)):
        a, b, c, d = tetrahedra[t, 0], tetrahedra[t, 1], tetrahedra[t, 2], tetrahedra[t, 3]
        scale = 1 / determinant(vertices, a, b, c, d)
        for x in range(3):
            y, z = (x + 1) % 3, (x + 2) % 3
            result[t, 1, x] = scale * _cross(vertices, a, c, d, y, z)
            result[t, 2, x] = scale * _cross(vertices, a, d, b, y, z)
            result[t, 3, x] = scale * _cross(vertices, a, b, c, y, z)
            result[t, 0, x] = -(result[t, 1, x] + result[t, 2, x] + result[t, 3, x])
