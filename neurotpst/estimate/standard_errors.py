"""Bootstrap standard errors of a direct fit."""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.estimate.bootstrap import batches, mammen_weights
from neurotpst.mesh.locate import Located
from neurotpst.solve.direct.system import DirectSystem
from neurotpst.spline.evaluate import evaluate

# The relative change of the penalty by which derivatives are taken.
STEP = 1e-3
# A point that the fit passes through has no residual to scale up.
_LEAST_SHARE = 1e-6


def corrected_residuals(system: DirectSystem, values: Floats, penalty: float) -> Floats:
    """The (n, k) residuals, scaled to the noise's variance, and 0 at points that are left out.

    A residual keeps 1 − 2Hᵢᵢ + (H²)ᵢᵢ of the variance, and H² = H + λ dH/dλ.
    """
    nudged = system.leverage(penalty * (1 + STEP))
    leverage = system.leverage(penalty)
    share = np.maximum(1 - leverage + (nudged - leverage) / STEP, _LEAST_SHARE)
    residuals = values - system.fitted(system.coefficients(values, penalty))
    return np.where(system.weights[:, None] > 0, residuals / np.sqrt(share)[:, None], 0)


def standard_errors(
    system: DirectSystem,
    values: Floats,
    penalty: float,
    targets: Located,
    n_draws: int,
    rng: np.random.Generator,
) -> Floats:
    """The (m, k) standard errors at `targets` of the fits to (n, k) `values`, at this `penalty`."""
    space = system.space
    squares = np.zeros((len(targets.tetrahedra), values.shape[1]))
    for column, residuals in enumerate(corrected_residuals(system, values, penalty).T):
        for count in batches(n_draws):
            noise = residuals * mammen_weights(rng, (count, len(residuals)))
            coefficients = system.coefficients(noise.T, penalty)
            fits = evaluate(targets, space.numbering, space.degree, coefficients)
            squares[:, column] += np.einsum("ij,ij->i", fits, fits)
    # The mean is known to be 0, so the paper's divisor B is also the unbiased one.
    return np.asarray(np.sqrt(squares / n_draws))
