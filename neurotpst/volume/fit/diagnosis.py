"""What the user is told of a frame's noise: that it is uncertain, or that there is little of it."""

import numpy as np

from neurotpst.arrays import Floats, rms, sampled, sds_holding
from neurotpst.runtime.messages import note, warn
from neurotpst.volume.assessment import Assessment

# The share of the voxels, as degrees of freedom, at which a fit changes next to nothing.
_UNCHANGED = 0.75
# Noise under this share of the image's spread is little: a four-hundredth of its variance.
_NEGLIGIBLE = 0.05


def warn_if_noise_uncertain(
    assessment: Assessment, is_automatic: bool, edf: float | None, has_errors: bool
) -> None:
    """Warn if the fit or its errors rest on an uncertain level, or note why the fit did little.

    The fit has `edf` degrees of freedom, and its amount `is_automatic` or was given.
    """
    noise = assessment.noise
    known = assessment.despiked[~np.isnan(assessment.despiked)]
    sets_amount = is_automatic and edf is not None
    highest_sd = rms(noise.sd) * np.exp(2 * min(noise.uncertainty, 1))
    is_unchanged = sets_amount and (edf or 0) > _UNCHANGED * len(known)
    # Without a spectrum nothing bounds the level, and a fit that did much may have done harm.
    is_bounded = noise.image is not None and is_unchanged
    is_known = noise.trusted or (is_bounded and highest_sd < _NEGLIGIBLE * _spread(known))
    at_risk = []
    if sets_amount and not is_known:
        at_risk.append("the amount of smoothing")
    if has_errors and not noise.trusted:
        at_risk.append("the standard errors")
    if at_risk:
        warn(
            f"The image does not show its noise clearly, so {' and '.join(at_risk)} may be off.",
            ("replicate_img", "Give --replicate if there is a second measurement."),
            ("noise_sd", "Give --noise-sd if you know the noise's level."),
        )
    if is_unchanged and is_known and assessment.strength >= 1:
        note("The image has little noise beside its detail, so it was hardly changed.")


def _spread(values: Floats) -> float:
    """Their SD, or that which their quartiles imply, since a hot organ has no say in those."""
    if not len(values):
        return 0.0
    low, high = np.quantile(sampled(values), [0.25, 0.75])
    return float((high - low) / (2 * sds_holding(0.5)) or values.std())
