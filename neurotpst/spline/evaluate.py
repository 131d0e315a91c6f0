"""Values and derivatives of a spline, by de Casteljau's algorithm."""

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.mesh.mesh import Mesh
from neurotpst.runtime.compiled import in_parallel, in_place_kernel, spans
from neurotpst.runtime.scratch import scratch
from neurotpst.spline.bernstein import raised_indices


def evaluate(
    located: Located,
    numbering: Ints,
    degree: int,
    coefficients: Floats,
    derivative: tuple[Mesh, tuple[int, ...]] | None = None,
) -> Floats:
    """The (n, k) values for (n_coefficients, k) `coefficients`; NaN outside the mesh.

    A `derivative` is the mesh, and the orders along x, y and z.
    """
    axes = np.repeat(np.arange(3), derivative[1] if derivative else 0)
    gradients = (
        derivative[0].barycentric_gradients if derivative and len(axes) else np.empty((0, 4, 3))
    )
    values = np.full((len(located.tetrahedra), coefficients.shape[1]), np.nan)
    in_parallel(
        _de_casteljau,
        spans(len(values)),
        (degree, raised_indices(degree), numbering, np.ascontiguousarray(coefficients)),
        (located.tetrahedra, located.barycentric),
        axes,
        gradients,
        values,
    )
    return values


@in_place_kernel
def _de_casteljau(
    span: tuple[int, int],
    spline: tuple[int, Ints, Ints, Floats],
    located: tuple[Ints, Floats],
    axes: Ints,
    gradients: Floats,
    values: Floats,
) -> None:
    """Each step lowers the degree by one: along an axis for a derivative, else to the point."""
    degree, raised, numbering, coefficients = spline
    tetrahedra, barycentric = located
    work, weights = scratch((numbering.shape[1],), np.float64), scratch((degree, 4), np.float64)
    for i in range(span[0], span[1]):
        t = tetrahedra[i]
        if t < 0:
            continue
        for step in range(degree):
            for corner in range(4):
                if step < len(axes):
                    weights[step, corner] = (degree - step) * gradients[t, corner, axes[step]]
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
