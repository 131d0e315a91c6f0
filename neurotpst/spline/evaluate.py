"""Between coefficients and points: a spline's values, and the sums that least squares needs."""

from functools import cache, reduce

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.runtime.compiled import in_parallel, kernel, spans
from neurotpst.spline.bernstein import (
    index_of,
    multi_indices,
    multinomials,
    n_basis,
    raised_indices,
)

_POINTS_PER_RUN = 125_000
_POINTS_PER_SUM = 5


def evaluate(
    located: Located,
    numbering: Ints,
    degree: int,
    coefficients: Floats,
    slopes: Floats | None = None,
) -> Floats:
    """The (n, k) values for (n_coefficients, k) `coefficients`; NaN outside the mesh.

    With the (T, 4, r) `slopes` of the barycentric coordinates, it is the derivative along r axes.
    """
    values = np.full((len(located.tetrahedra), coefficients.shape[1]), np.nan)
    spline = degree, raised_indices(degree), numbering, np.ascontiguousarray(coefficients)
    along = np.ascontiguousarray(np.empty((0, 4, 0)) if slopes is None else slopes)
    points = located.tetrahedra, located.barycentric
    in_parallel(_de_casteljau, spans(len(values)), spline, points, along, values)
    return values


@kernel
def _de_casteljau(
    span: tuple[int, int],
    spline: tuple[int, Ints, Ints, Floats],
    located: tuple[Ints, Floats],
    slopes: Floats,
    values: Floats,
) -> None:
    """Each step lowers the degree by one: along an axis for a derivative, else to the point."""
    degree, raised, numbering, coefficients = spline
    tetrahedra, barycentric = located
    work = np.empty(numbering.shape[1])
    weights = np.empty((degree, 4))
    for i in range(span[0], span[1]):
        t = tetrahedra[i]
        if t < 0:
            continue
        for step in range(degree):
            for corner in range(4):
                if step < slopes.shape[2]:
                    weights[step, corner] = (degree - step) * slopes[t, corner, step]
                else:
                    weights[step, corner] = barycentric[i, corner]
        for column in range(values.shape[1]):
            for j in range(len(work)):
                work[j] = coefficients[numbering[t, j], column]
            for step in range(degree):
                a, b, c, d = weights[step, 0], weights[step, 1], weights[step, 2], weights[step, 3]
                left = degree - step
                # In place: an entry is made from itself and from entries after it.
                for j in range(left * (left + 1) * (left + 2) // 6):
                    near = a * work[j] + b * work[raised[j, 1]]
                    work[j] = near + c * work[raised[j, 2]] + d * work[raised[j, 3]]
            values[i, column] = work[0]


def moments(located: Located, numbering: Ints, degree: int, values: Floats) -> Floats:
    """(n_coefficients, k): Σ valueᵢ·Bⱼ(pᵢ) for (n, k) `values`. It is `evaluate`'s transpose."""
    shape = (numbering.max() + 1, values.shape[1])
    columns = np.ascontiguousarray(values, float)
    basis = degree, multinomials(multi_indices(degree)), numbering
    # Each run of points has sums of its own. The cut ignores the threads, and so does the result.
    step = max(_POINTS_PER_RUN, _POINTS_PER_SUM * shape[0])

    def of_run(first: int) -> Floats:
        sums = np.zeros(shape)
        run = slice(first, first + step)
        _add_moments(basis, located.tetrahedra[run], located.barycentric[run], columns[run], sums)
        return sums

    return reduce(np.add, in_parallel(of_run, range(0, max(len(columns), 1), step)))


def local_moments(located: Located, n_tetrahedra: int, degree: int, values: Floats) -> Floats:
    """(T, m, k): the same over each tetrahedron's own points."""
    apart = np.arange(n_tetrahedra * n_basis(degree), dtype=np.int32).reshape(n_tetrahedra, -1)
    return moments(located, apart, degree, values).reshape(*apart.shape, -1)


def gram_blocks(located: Located, n_tetrahedra: int, degree: int, weights: Floats) -> Floats:
    """(T, m, m): Σ weightᵢ·Bⱼ(pᵢ)·Bₗ(pᵢ) over each tetrahedron's points.

    A product of two basis polynomials is a multiple of one of twice the degree, so a point
    costs 286 sums at degree 5, not 56².
    """
    index, factors = _products(degree)
    sums = local_moments(located, n_tetrahedra, 2 * degree, weights[:, None])[..., 0]
    return np.asarray(sums.take(index, axis=1) * factors)


def gram_terms(
    located: Located, n_tetrahedra: int, degree: int, weights: Floats
) -> tuple[Floats, Floats]:
    """`gram_blocks` as (r, m, m) tables, and the (T, r) weights that sum them to each block."""
    index, factors = _products(degree)
    sums = local_moments(located, n_tetrahedra, 2 * degree, weights[:, None])[..., 0]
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
    sums = exponents[:, None] + exponents
    single = multinomials(exponents)
    return index_of(sums), np.outer(single, single) / multinomials(sums)


@kernel
def _add_moments(
    basis: tuple[int, Floats, Ints],
    tetrahedra: Ints,
    barycentric: Floats,
    values: Floats,
    sums: Floats,
) -> None:
    degree, factors, numbering = basis
    powers = np.ones((4, degree + 1))
    for i, t in enumerate(tetrahedra):
        if t < 0:
            continue
        for corner in range(4):
            for k in range(degree):
                powers[corner, k + 1] = powers[corner, k] * barycentric[i, corner]
        j = np.uint64(0)  # Unsigned, which spares a test for negative indices.
        for three in range(degree + 1):
            for two in range(three + 1):
                head = powers[0, degree - three] * powers[1, three - two]
                for last in range(two + 1):
                    weight = factors[j] * head * powers[2, two - last] * powers[3, last]
                    row = np.uint64(numbering[t, j])
                    sums[row, 0] += weight * values[i, 0]
                    for column in range(1, values.shape[1] if weight else 0):
                        sums[row, column] += weight * values[i, column]
                    j += np.uint64(1)
