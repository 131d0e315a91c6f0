"""Sums over the points in each tetrahedron: all that least squares needs to know of them."""

from functools import cache

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.runtime.compiled import in_place_kernel
from neurotpst.runtime.scratch import scratch
from neurotpst.spline.bernstein import index_of, multi_indices, multinomials, n_basis


def moments(located: Located, n_tetrahedra: int, degree: int, values: Floats) -> Floats:
    """(T, k, m): Σ valueᵢ·Bⱼ(pᵢ) over each tetrahedron's points, for (n, k) `values`."""
    sums = np.zeros((n_tetrahedra, values.shape[1], n_basis(degree)))
    columns = np.ascontiguousarray(values, dtype=np.float64)
    _add_monomials(degree, located.tetrahedra, located.barycentric, columns, sums)
    sums *= multinomials(multi_indices(degree))
    return sums


def gram_blocks(located: Located, n_tetrahedra: int, degree: int, weights: Floats) -> Floats:
    """(T, m, m): Σ weightᵢ·Bⱼ(pᵢ)·Bₗ(pᵢ) over each tetrahedron's points.

    A product of two basis polynomials is a multiple of one of twice the degree, so a point
    costs 286 sums at degree 5, not 56².
    """
    index, factors = _products(degree)
    sums = moments(located, n_tetrahedra, 2 * degree, weights[:, None])[:, 0]
    return np.asarray(sums.take(index, axis=1) * factors)


def gram_terms(
    located: Located, n_tetrahedra: int, degree: int, weights: Floats
) -> tuple[Floats, Floats]:
    """`gram_blocks` as (r, m, m) tables, and the (T, r) weights that sum them to each block."""
    index, factors = _products(degree)
    sums = moments(located, n_tetrahedra, 2 * degree, weights[:, None])[:, 0]
    return (index == np.arange(sums.shape[1])[:, None, None]) * factors, sums


def quadratic_form_coefficients(blocks: Floats, degree: int) -> Floats:
    """For (T, m, m) `blocks` Z, each tetrahedron's coefficients of BᵀZB, of twice the degree."""
    index, factors = _products(degree)
    size = n_basis(2 * degree)
    targets = index + size * np.arange(len(blocks))[:, None, None]
    sums = np.bincount(targets.ravel(), (blocks * factors).ravel())
    return np.asarray(sums, dtype=np.float64).reshape(-1, size)


@cache
def _products(degree: int) -> tuple[Ints, Floats]:
    """BⱼBₗ is ``factors[j, l]`` times basis polynomial ``index[j, l]`` of twice the degree."""
    exponents = multi_indices(degree)
    sums, single = exponents[:, None] + exponents, multinomials(exponents)
    return index_of(sums), np.outer(single, single) / multinomials(sums)


@in_place_kernel
def _add_monomials(
    degree: int, tetrahedra: Ints, barycentric: Floats, values: Floats, sums: Floats
) -> None:
    monomials, powers = scratch((sums.shape[2],), np.float64), scratch((4, degree + 1), np.float64)
    for i in range(len(tetrahedra)):
        t = tetrahedra[i]
        if t < 0:
            continue
        for corner in range(4):
            powers[corner, 0] = 1.0
            for k in range(degree):
                powers[corner, k + 1] = powers[corner, k] * barycentric[i, corner]
        j = np.uint64(0)  # Unsigned, which spares a test for negative indices.
        for three in range(degree + 1):
            for two in range(three + 1):
                head = powers[0, degree - three] * powers[1, three - two]
                for last in range(two + 1):
                    monomials[j] = head * powers[2, two - last] * powers[3, last]
                    j += np.uint64(1)
        for column in range(values.shape[1]):
            value = values[i, column]
            for k in range(len(monomials)):
                sums[t, column, k] += value * monomials[k]
