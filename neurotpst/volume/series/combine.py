"""From components back to frames. Every field of a `VolumeFit` is combined here, and only here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.fitter import VolumeFit
from neurotpst.volume.series.residual.additions import AddedSplines

_FRAMES_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Mixture:
    """Frames as `means` + `units` × (orthonormal (frames, k) `courses` @ the k `fits` + `added`).

    `noise_of` a frame is in its `units`. `course_variance` is what noise in the means
    and courses adds to a frame's voxels, and then to its means in the regions of the `atlas`. It is
    needed only for standard errors.
    """

    fits: list[VolumeFit]
    courses: Floats
    added: AddedSplines | None
    means: Floats
    units: Floats
    noise_of: Callable[[int], Floats]
    n_missing: list[int]
    voxel_edge: float
    course_variance: Floats | None
    atlas: Atlas | None

    def frames(self) -> Iterator[VolumeFit]:
        """Each frame's fit. Bernstein polynomials sum to 1, so a mean adds to every coefficient."""
        own = self.units[:, None] * self.courses
        weights, coefficients, fitted = own, self._rows("coefficients"), self._rows("fitted")
        if self.added:
            weights = np.hstack([own, self.units[:, None] * self.added.courses])
            coefficients = np.vstack([coefficients, self.added.coefficients])
            fitted = np.vstack([fitted, self.added.fitted])
        terms = None if self.fits[0].term is None else _mixed(own, self._rows("term"))
        ses = None if self.fits[0].se is None else self._standard_errors()
        vectors = zip(_mixed(weights, coefficients), _mixed(weights, fitted), strict=True)
        for frame, (spline, values) in enumerate(vectors):
            mean = np.float32(self.means[frame])
            se, regional_se = (None, None) if ses is None else next(ses)
            noise_sd = (self.units[frame] * self.noise_of(frame)).astype(np.float32)
            yield VolumeFit(
                coefficients=spline + mean,
                fitted=values + mean,
                se=se,
                regional_se=regional_se if self.atlas else None,
                record=self._record(frame, rms(noise_sd)),
                noise_sd=noise_sd,
                term=None if terms is None else next(terms),
            )

    def _rows(self, field: str) -> Floats:
        return np.array([getattr(fit, field) for fit in self.fits])

    def _standard_errors(self) -> Iterator[list[Floats]]:
        """Orthogonal mixtures of independent frames have independent noise, so variances add."""
        rows, n_voxels = self._rows("se"), len(self.fits[0].fitted)
        if self.atlas:
            rows = np.hstack([rows, self._rows("regional_se")])
        for frame, variance in enumerate(_mixed(self.courses**2, rows**2)):
            added = self._added_variance(frame, *np.split(variance, [n_voxels]))
            if self.course_variance is not None:
                added += max(1 - np.sum(self.courses[frame] ** 2), 0) * self.course_variance
            se = (self.units[frame] * np.sqrt(variance + added)).astype(np.float32)
            yield np.split(se, [n_voxels])

    def _added_variance(self, frame: int, of_voxels: Floats, of_regions: Floats) -> Floats | float:
        """The additions' noise is taken to average over a region as the components' does."""
        if not self.added:
            return 0.0
        added = self.added.additions.variance(frame)
        if not self.atlas:
            return added
        unaveraged = of_regions / np.maximum(self.atlas.means(of_voxels), 1e-30)
        return np.append(added, unaveraged * self.atlas.means(added))

    def _record(self, frame: int, noise_sd: float) -> dict[str, Any]:
        """The components chose the penalties. A frame's other entries follow from its shares."""
        shares, first = self.courses[frame] ** 2, self.fits[0].record
        edfs = [fit.record["edf"] or 0 for fit in self.fits]
        # A Gaussian of FWHM w leaves about (w₀ / w)³ of white noise's variance.
        least = FWHM_PER_SD / np.sqrt(4 * np.pi) * self.voxel_edge
        widths = np.array([fit.record["equivalent_fwhm_mm"] or 0 for fit in self.fits])
        left = max(shares @ (least / np.maximum(widths, least)) ** 3, 1e-12)
        return first | {
            "penalty": None,
            "penalty_curve": None,
            "edf": float(shares @ edfs),
            "equivalent_fwhm_mm": round(float(least / np.cbrt(left)), 2),
            "noise_model": first["noise_model"] | {"sd": noise_sd},
            "missing_voxels": self.n_missing[frame],
        }


def _mixed(weights: Floats, rows: Floats) -> Iterator[Floats]:
    """The rows of `weights` @ `rows`, a few at a time."""
    for first in range(0, len(weights), _FRAMES_AT_ONCE):
        yield from weights[first : first + _FRAMES_AT_ONCE].astype(np.float32) @ rows
