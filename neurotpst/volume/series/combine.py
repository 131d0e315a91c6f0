"""From components back to frames. Every field of a `FrameFit` is combined here, and only here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, rms, rows_of_product
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.mixtures import MixtureErrors
from neurotpst.volume.errors.moments import Errors
from neurotpst.volume.fits import FrameFit
from neurotpst.volume.series.residual.additions import AddedSplines


@dataclass(frozen=True, eq=False)
class Mixture:
    """Frames as `means` + `units` × ((frames, k) `courses` @ the k `fits` + `added`).

    `noise_of` a frame is in its `units`, and the share `dropped` of its variance lies in no fitted
    component. `course_errors` are those that noise in the means and courses adds to a frame, if
    there is a bootstrap.
    """

    fits: list[FrameFit]
    courses: Floats
    dropped: Floats
    added: AddedSplines | None
    means: Floats
    units: Floats
    noise_of: Callable[[int], Floats]
    n_missing: list[int]
    voxel_edge: float
    course_errors: Errors | None
    atlas: Atlas | None

    def frames(self) -> Iterator[FrameFit]:
        """Each frame's fit. Bernstein polynomials sum to 1, so a mean adds to every coefficient."""
        weights = self.units[:, None] * self.courses
        remainders = self._mixed(weights, [fit.remainder for fit in self.fits])
        guides = self._mixed(weights, [fit.pictures.get("guide") for fit in self.fits])
        coefficients = np.array([fit.coefficients for fit in self.fits])
        fitted = np.array([fit.fitted for fit in self.fits])
        if self.added:
            weights = np.hstack([weights, self.units[:, None] * self.added.courses])
            coefficients = np.vstack([coefficients, self.added.coefficients])
            fitted = np.vstack([fitted, self.added.fitted])
        splines = rows_of_product(weights, coefficients)
        images = rows_of_product(weights, fitted)
        errors = self._errors()
        first = self.fits[0]
        for frame, mean in enumerate(self.means.astype(np.float32)):
            noise_sd = (self.units[frame] * self.noise_of(frame)).astype(np.float32)
            guide = next(guides)
            yield FrameFit(
                coefficients=next(splines) + mean,
                fitted=next(images) + mean,
                noise_sd=noise_sd,
                record=self._record(frame, rms(noise_sd)),
                errors=next(errors),
                remainder=next(remainders),
                pictures=first.pictures if guide is None else {**first.pictures, "guide": guide},
                noise=first.noise,
            )

    @staticmethod
    def _mixed(weights: Floats, maps: list[Floats | None]) -> Iterator[Floats | None]:
        """Each frame's mixture of (n,) `maps` that only some components have, or None."""
        rows = [row for row in maps if row is not None]
        if not rows:
            return repeat(None)
        return rows_of_product(weights[:, [row is not None for row in maps]], np.array(rows))

    def _errors(self) -> Iterator[Errors | None]:
        if not (components := [fit.errors for fit in self.fits if fit.errors]):
            return repeat(None)
        errors = MixtureErrors(
            components,
            np.array([fit.noise_sd for fit in self.fits]),
            self.courses**2,
            self.dropped,
            self.units,
            self.course_errors,
            self.added.additions if self.added else None,
            self.noise_of,
            self.atlas,
        )
        return iter(errors)

    def _record(self, frame: int, noise_sd: float) -> dict[str, Any]:
        """The components chose the penalties. A frame's other entries follow from its shares."""
        shares = self.courses[frame] ** 2
        first = self.fits[0].record
        edfs = [fit.record["edf"] or 0 for fit in self.fits]
        # A Gaussian of FWHM w leaves about (w₀ / w)³ of white noise's variance.
        least = FWHM_PER_SD / np.sqrt(4 * np.pi) * self.voxel_edge
        widths = np.array([fit.record["equivalent_fwhm_mm"] or 0 for fit in self.fits])
        left = max(shares @ (least / np.maximum(widths, least)) ** 3, 1e-12)
        return {
            **first,
            "penalty": None,
            "penalty_curve": None,
            "edf": float(shares @ edfs),
            "equivalent_fwhm_mm": round(float(least / np.cbrt(left)), 2),
            "noise_model": first["noise_model"] | {"sd": noise_sd},
            "missing_voxels": self.n_missing[frame],
        }
