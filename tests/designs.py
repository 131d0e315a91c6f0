"""A spline basis as a plain matrix, against which the package's kernels are checked."""

import numpy as np
from scipy import sparse

from neurotpst.spline.bernstein import basis_values


def design_matrix(located, numbering, degree):
    """CSR (points, coefficients). The row of a point outside the mesh is empty."""
    inside = located.tetrahedra >= 0
    values = basis_values(degree, located.barycentric[inside])
    columns = numbering[located.tetrahedra[inside]]
    starts = np.r_[0, np.cumsum(inside * numbering.shape[1])]
    shape = len(inside), int(numbering.max()) + 1
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
