"""The error of a fit on the finest lattice, and its gradient with respect to the tensors.

With A s = y, and A u = ∂loss/∂s, the loss changes as −uᵀ (dA) s, so no step of the solver is
differentiated. A sharpened fit is a chain of such solves.
"""

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import kernel
from neurotpst.solve.differences.conjugate import StencilEquations
from neurotpst.solve.differences.stencil import COLUMNS, ENTRIES, ROWS, RUN, Stencil
from neurotpst.volume.steering.sharpening import weights_of_repeats
from training.steering.examples import LEAST_ERROR

# A gradient may be this many times rougher than the fit.
_ROUGHER = 2


def through_differences(
    region: Bools,
    known: Bools,
    targets: tuple[Floats, Floats, Floats],
    tensors: Floats,
    sharpening: float,
    tolerance: float,
) -> tuple[float, Floats]:
    """The loss under the (n, 6) `tensors` of a `region`'s voxels, and its (n, 6) gradient.

    `targets` are the (n,) values, filled in where not `known`, their truth, and the loss's weights.
    The loss is the log of the weighted mean squared error, so that every noise level counts alike.
    """
    values, truth, weights = targets
    stencil = Stencil(region)
    equations = StencilEquations(stencil, known, tensors, 1.0)
    fits, fitted = [], np.zeros_like(values)
    shares_of_fits = weights_of_repeats(sharpening).tolist()
    for share in shares_of_fits:
        fits.append(equations.fit(values, tolerance))
        values = fits[-1][stencil.places]
        fitted += share * values

    shares, misses = weights / weights.sum(), fitted - truth
    error = float(shares @ misses**2) + LEAST_ERROR
    slopes = 2 * shares * misses / error
    gradient, from_later_fits = np.zeros_like(tensors), 0.0
    differences = stencil.places, stencil.fitting, np.r_[RUN * np.array(stencil.steps), 1]
    for share, fit in zip(shares_of_fits[::-1], fits[::-1], strict=True):
        adjoint = equations.solve(share * slopes + from_later_fits, _ROUGHER * tolerance)
        _subtract_slopes(*differences, tensors, (adjoint, fit), gradient)
        from_later_fits = adjoint[stencil.places] * known
    return float(np.log(error)), gradient


@kernel
def _subtract_slopes(
    places: Ints,
    fitting: Ints,
    steps: Ints,
    tensors: Floats,
    pair: tuple[Floats, Floats],
    gradient: Floats,
) -> None:
    """Those of Σ tr(H₁WH₂W) by the entries of W, where H₁ and H₂ are of a `pair` of volumes."""
    hessians = np.empty((2, 6), np.float32)
    for voxel, p in enumerate(places):
        for which, u in enumerate(pair):
            for entry in range(6):
                a, b = steps[ROWS[entry]], steps[COLUMNS[entry]]
                if entry < 3:
                    difference = u[p + a] + u[p - a] - 2 * u[p]
                else:
                    difference = (u[p + a + b] + u[p - a - b] - u[p + a - b] - u[p - a + b]) / 4
                hessians[which, entry] = difference * (fitting[voxel] >> entry & 1)
        for i in range(3):
            for k in range(3):
                half = np.float32(0)
                for j in range(3):
                    half += hessians[0, ENTRIES[i, j]] * tensors[voxel, ENTRIES[j, k]]
                for m in range(3):
                    gradient[voxel, ENTRIES[i, m]] -= 2 * half * hessians[1, ENTRIES[k, m]]
