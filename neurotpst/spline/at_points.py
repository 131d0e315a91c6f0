"""A spline basis at many located points. It is computed as needed, which is quicker than stored."""

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.locate import Located
from neurotpst.runtime.compiled import in_parallel, in_place_kernel, spans
from neurotpst.runtime.scratch import scratch
from neurotpst.spline.bernstein import multi_indices, multinomials


class BasisAtPoints:
    """The matrix B of basis values at `located` points, all inside the mesh, for a `numbering`."""

    def __init__(self, located: Located, numbering: Ints, degree: int) -> None:
        exponents = multi_indices(degree)
        corners = np.array([np.repeat(np.arange(4), row) for row in exponents], np.uint8)
        self._points = (
            np.ascontiguousarray(located.tetrahedra, np.int32).view(np.uint32),
            np.ascontiguousarray(located.barycentric, np.float64),
        )
        self._numbering = np.ascontiguousarray(numbering, np.int32).view(np.uint32)
        self._basis = corners, multinomials(exponents).astype(float), (0,) * degree
        self._size = int(numbering.max()) + 1

    def values(self, coefficients: Floats) -> Floats:
        """B @ (n_coefficients, k) `coefficients`."""
        out = np.zeros((len(self._points[0]), coefficients.shape[1]))
        shared = self._points, self._numbering, self._basis
        columns = np.ascontiguousarray(coefficients, np.float64)
        in_parallel(_multiply, spans(len(out)), *shared, columns, out, False)
        return out

    def moments(self, values: Floats) -> Floats:
        """Bᵀ @ (n, k) `values`. Each half of the points has its own sums, whatever the threads."""
        columns, middle = np.ascontiguousarray(values, np.float64), len(values) // 2

        def half(span: tuple[int, int]) -> Floats:
            sums = np.zeros((self._size, values.shape[1]))
            _multiply(span, self._points, self._numbering, self._basis, sums, columns, True)
            return sums

        first, second = in_parallel(half, [(0, middle), (middle, len(values))])
        first += second
        return first


@in_place_kernel
def _multiply(
    span: tuple[int, int],
    points: tuple[Ints, Floats],
    numbering: Ints,
    basis: tuple[Ints, Floats, tuple[int, ...]],
    coefficients: Floats,
    values: Floats,
    transposed: bool,
) -> None:
    """Add B @ `coefficients` to `values`, or if `transposed`, Bᵀ @ `values` to `coefficients`."""
    (tetrahedra, barycentric), (corners, factors, degree) = points, basis
    row = scratch((values.shape[1],), np.float64)
    for point in range(np.uint64(span[0]), np.uint64(span[1])):
        for column in range(len(row)):
            row[column] = values[point, column]
        for place in range(len(factors)):
            weight = factors[place]
            for power in range(len(degree)):
                weight *= barycentric[point, corners[place, power]]
            if weight:
                number = numbering[tetrahedra[point], place]
                for column in range(len(row)):
                    if transposed:
                        coefficients[number, column] += weight * row[column]
                    else:
                        row[column] += weight * coefficients[number, column]
        if not transposed:
            for column in range(len(row)):
                values[point, column] = row[column]
