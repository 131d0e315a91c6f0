"""The error of a fit on the finest lattice, and its gradient with respect to the tensors.

With A s = y, and A u = ∂loss/∂s, the loss changes as −uᵀ (dA) s. So ∂loss/∂W is
−(Hᵤ W Hₛ + Hₛ W Hᵤ), and no step of the solver is differentiated. A sharpened fit is a chain of
such solves.
"""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.solve.differences.conjugate import Equations
from neurotpst.solve.differences.stencil import COLUMNS, ENTRIES, ROWS, RUN, Stencil
from neurotpst.volume.steering.sharpening import weights_of_repeats
from training.steering.examples import Example

# In noise variances. An error this small is not worth chasing.
_FLOOR = 0.01


def log_error(fitted: Floats, truth: Floats, weights: Floats) -> tuple[float, Floats]:
    """The log of the weighted mean squared error, so that every noise level counts alike.

    With it comes its (n,) gradient.
    """
    shares, misses = weights.astype(float) / weights.sum(dtype=float), fitted - truth
    error = float(shares @ misses**2) + _FLOOR
    return float(np.log(error)), 2 * shares * misses / error


def crossed(first: Floats, tensors: Floats, second: Floats) -> Floats:
    """The gradient of tr(`first` W `second` W) by the entries of W. All are (6, n)."""
    half = np.einsum("ijn,jkn->ikn", first[ENTRIES], tensors[ENTRIES])
    whole = np.einsum("ijn,jkn->ikn", half, second[ENTRIES])
    slopes = whole[ROWS, COLUMNS] + whole[COLUMNS, ROWS]
    slopes[3:] *= 2
    return np.asarray(slopes)


def through_differences(patch: Example, tensors: Floats, tolerance: float) -> tuple[float, Floats]:
    """The loss under (6, n) `tensors` at the voxels inside, and its (6, n) gradient."""
    inside = patch.inside
    stencil = Stencil(inside)
    equations = Equations(stencil, patch.known[inside], np.ascontiguousarray(tensors.T), 1.0)
    shares, places = weights_of_repeats(patch.sharpening).tolist(), stencil.places
    fits = [equations.fit(patch.values[inside], tolerance)]
    for _ in shares[1:]:
        fits.append(equations.fit(fits[-1][places], 2 * tolerance))
    fitted = sum(share * fit[places] for share, fit in zip(shares, fits, strict=True))
    loss, slopes = log_error(fitted, patch.truth[inside], patch.weights[inside])
    gradient, passed_on = np.zeros_like(tensors), 0.0
    for share, fit in zip(shares[::-1], fits[::-1], strict=True):
        right = (share * slopes + passed_on) * len(slopes)
        adjoint = equations.solve(right, 2 * tolerance) / len(slopes)
        gradient -= crossed(_hessians(stencil, adjoint), tensors, _hessians(stencil, fit))
        passed_on = adjoint[places] * patch.known[inside]
    return loss, gradient


def _hessians(stencil: Stencil, u: Floats) -> Floats:
    """(6, n) from a flat volume, with 0 for each difference that does not fit."""
    places, steps = stencil.places, (*map(int, stencil.steps), 1)
    fits = np.zeros((stencil.size // RUN, RUN), np.uint8)
    fits[stencil.starts // RUN] = stencil.fits
    bits, hessians = fits.ravel()[places], np.empty((6, len(places)), np.float32)
    for entry, (a, b) in enumerate(zip(ROWS, COLUMNS, strict=True)):
        wide, narrow = (steps[a], 0) if a == b else (steps[a] + steps[b], steps[a] - steps[b])
        difference = u[places + wide] + u[places - wide] - u[places + narrow] - u[places - narrow]
        hessians[entry] = difference / (1 if a == b else 4) * (bits >> entry & 1)
    return hessians
