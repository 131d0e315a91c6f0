"""From components back to frames. Every field of a `FrameFit` is combined here, and only here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, rms
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.solve.protocol import BATCH
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.moments import Errors, Regional
from neurotpst.volume.frame_fit import FrameFit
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
        own = self.units[:, None] * self.courses
        weights, coefficients, fitted = own, self._rows("coefficients"), self._rows("fitted")
        if self.added:
            weights = np.hstack([own, self.units[:, None] * self.added.courses])
            coefficients = np.vstack([coefficients, self.added.coefficients])
            fitted = np.vstack([fitted, self.added.fitted])
        has_term = np.array([fit.term is not None for fit in self.fits])
        rows = np.array([fit.term for fit in self.fits if fit.term is not None])
        terms = _mixed(own[:, has_term], rows) if has_term.any() else None
        errors = (
            self._errors(parts) if (parts := [f.errors for f in self.fits if f.errors]) else None
        )
        vectors = zip(_mixed(weights, coefficients), _mixed(weights, fitted), strict=True)
        for frame, (spline, values) in enumerate(vectors):
            mean = np.float32(self.means[frame])
            noise_sd = (self.units[frame] * self.noise_of(frame)).astype(np.float32)
            yield FrameFit(
                coefficients=spline + mean,
                fitted=values + mean,
                errors=next(errors) if errors else None,
                record=self._record(frame, rms(noise_sd)),
                noise_sd=noise_sd,
                term=None if terms is None else next(terms),
                noise=self.fits[0].noise,
            )

    def _rows(self, field: str) -> Floats:
        return np.array([getattr(fit, field) for fit in self.fits])

    def _errors(self, parts: list[Errors]) -> Iterator[Errors]:
        """Orthogonal mixtures of independent frames have independent noise, so variances add."""
        shares = self.courses**2
        if self.course_errors:
            parts = [*parts, self.course_errors]
            shares = np.column_stack([shares, self.dropped])
        ses, widenings = np.array([(each.se, each.widening) for each in parts]).swapaxes(0, 1)
        mixed = zip(_mixed(shares, ses**2), _mixed(shares, (ses * widenings) ** 2), strict=True)
        regionals = np.array([each.regional for each in parts])
        additions = self.added.additions if self.added else None
        of_courses = additions.variance_of_courses() if additions else 0
        for frame, (variance, squared_error) in enumerate(mixed):
            added = additions.variance(frame) if additions else np.zeros(len(variance))
            regional = None
            if self.atlas:
                sums = Regional(*np.tensordot(shares[frame], regionals, 1))
                regional = self._regional(self.atlas, frame, sums, variance, added)
            added = added + self.dropped[frame] * of_courses
            se = self.units[frame] * np.sqrt(variance + added)
            widening = np.sqrt((squared_error + added + 1e-30) / (variance + added + 1e-30))
            yield Errors(se.astype(np.float32), widening.astype(np.float32), regional)

    def _regional(
        self, atlas: Atlas, frame: int, mixed: Regional, variance: Floats, added: Floats
    ) -> Regional:
        """What is `added` to the voxels' `variance` averages over a region as that does.

        So does the frame's own noise, of which the fitted components hold only a part.
        """
        unaveraged = mixed.variance / np.maximum(atlas.means(variance), 1e-30)
        own = self._unaveraged_input * atlas.means(np.square(self.noise_of(frame)))
        curves = self.dropped[frame] * self._regional_curves
        whole = mixed.plus(unaveraged * atlas.means(added) + curves, atlas)
        whole = whole._replace(with_input=whole.with_input + curves).with_input_variance(own, atlas)
        return Regional(*self.units[frame] ** 2 * np.array(whole))

    @cached_property
    def _regional_curves(self) -> Floats | float:
        """The (r,) variance that curves which were kept as measured give the regions' means."""
        assert self.atlas
        return self.added.additions.variance_of_courses(self.atlas.averaging) if self.added else 0

    @cached_property
    def _unaveraged_input(self) -> Floats:
        """The (r,) variance of the components' regional means, over that of their voxels."""
        assert self.atlas
        means = [
            f.errors.regional.input_variance for f in self.fits if f.errors and f.errors.regional
        ]
        voxels = self.atlas.means(np.square(self._rows("noise_sd")).sum(axis=0))
        return np.asarray(np.sum(means, axis=0) / np.maximum(voxels, 1e-30))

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
    for first in range(0, len(weights), BATCH):
        yield from weights[first : first + BATCH].astype(np.float32) @ rows
