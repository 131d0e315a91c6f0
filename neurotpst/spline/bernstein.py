"""The Bernstein basis on one tetrahedron. Cached results are shared: do not write to them."""

from functools import cache
from itertools import combinations_with_replacement, permutations
from math import comb, factorial

import numpy as np

from neurotpst.arrays import Floats, Ints


def n_basis(degree: int) -> int:
    """The number m of basis polynomials."""
    return comb(degree + 3, 3)


@cache
def multi_indices(degree: int, dimension: int = 3) -> Ints:
    """The (m, dimension + 1) exponents, from (degree, 0, 0, 0) down to (0, 0, 0, degree)."""
    corners = range(dimension + 1)
    tuples = combinations_with_replacement(corners, degree)
    return np.array([[chosen.count(corner) for corner in corners] for chosen in tuples])


def index_of(exponents: Ints) -> Ints:
    """The rows of `multi_indices` that hold the (..., 4) `exponents`, whatever their degree."""
    last = exponents[..., 3]
    two = last + exponents[..., 2]
    three = two + exponents[..., 1]
    return np.asarray(three * (three + 1) * (three + 2) // 6 + two * (two + 1) // 2 + last)


def places_of(exponents: Ints, corners: Ints) -> Ints:
    """(n, ...): `index_of` the (..., 4) `exponents`, in each of the (n, 4) orders of `corners`."""
    table = np.zeros((4, 4, 4, *exponents.shape[:-1]), np.int16)
    for order in permutations(range(4)):
        table[order[:3]] = index_of(exponents[..., np.argsort(order)])
    return np.asarray(table[tuple(corners.T[:3])])


@cache
def raised_indices(degree: int) -> Ints:
    """(m_lower, 4): where each multi-index of `degree` − 1 lands when one exponent grows by 1."""
    return index_of(multi_indices(degree - 1)[:, None] + np.eye(4, dtype=int))


def multinomials(exponents: Ints) -> Floats:
    """|α|! / α! along the last axis."""
    totals = exponents.sum(axis=-1)
    factorials = np.array([float(factorial(k)) for k in range(totals.max() + 1)])
    return np.asarray(factorials[totals] / factorials[exponents].prod(axis=-1))


def basis_values(degree: int, barycentric: Floats) -> Floats:
    """The (n, m) values of the basis at (n, 4) barycentric coordinates."""
    exponents = multi_indices(degree)
    return np.asarray(multinomials(exponents) * np.prod(barycentric[:, None] ** exponents, axis=2))


@cache
def derivative_matrices(degree: int) -> Floats:
    """(4, m_lower, m): maps coefficients to those of the derivative along each coordinate."""
    return np.asarray(degree * np.eye(n_basis(degree))[raised_indices(degree).T])


@cache
def gram_matrix(degree: int, dimension: int = 3) -> Floats:
    """∫ BᵢBⱼ over a simplex of unit size, in the order of ``multi_indices(degree, dimension)``."""
    exponents = multi_indices(degree, dimension)
    factors = multinomials(exponents)
    products = np.outer(factors, factors) / multinomials(exponents[:, None] + exponents)
    return np.asarray(products / comb(2 * degree + dimension, dimension))
