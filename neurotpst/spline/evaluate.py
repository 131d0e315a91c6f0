"""Values and derivatives of a spline, by de Casteljau's algorithm."""

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.runtime.compiled import in_parallel, kernel, spans
from neurotpst.spline.bernstein import raised_indices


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
    work, weights = np.empty((numbering.shape[1],), np.float64), np.empty((degree, 4), np.float64)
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
