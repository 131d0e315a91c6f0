"""Gathering the stream of a run's fits into its maps and its record."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import ConvergenceError
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.runtime.compiled import beside
from neurotpst.runtime.messages import progress
from neurotpst.volume.backends.interface import Backend
from neurotpst.volume.errors.moments import Regional
from neurotpst.volume.fits import Fits, FrameFit, RegionalMeans
from neurotpst.volume.frames import Frames


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fits of all frames.

    Attributes
    ----------
    maps : float32 (frames, n) arrays by name: the "fit" and the "noise"; with a bootstrap the "se",
        and the RMS "error" that intervals rest on; and any "remainder" of the fit that is no spline
    pictures : for the report: the brightest frame's (n,) maps, and a joint fit's "components"
    regional : the best estimates of the atlas's means, if there is one
    record : the estimator's entries in the sidecar
    coefficients : gives the (n_coefficients, frames) Bernstein coefficients on the `meshed` mask
    """

    maps: dict[str, Floats]
    pictures: Mapping[str, Floats]
    regional: RegionalMeans | None
    record: dict[str, Any]
    meshed: MeshedMask
    coefficients: Callable[[], Floats]


class _Stacked(NamedTuple):
    maps: dict[str, Floats]
    pictures: Mapping[str, Floats]
    regional: list[Regional]
    records: list[dict[str, Any]]


def gather(fits: Fits, frames: Frames) -> Estimate:
    """Read the `fits` of these `frames` to their end, and refuse any that is not finite."""
    stacked, record = beside(partial(_stack, fits.stream, frames), fits.describe_spline)
    first = stacked.records[0]
    if frames.is_series:
        record |= {key: [entries.get(key) for entries in stacked.records] for key in first}
    else:
        record |= first
    record |= fits.entries

    regional = None
    if frames.atlas:
        means = np.array([frames.atlas.means(fitted) for fitted in stacked.maps["fit"]])
        regional = RegionalMeans(means, stacked.regional)
        if fits.revise_regions:
            regional = fits.revise_regions(regional)
    meshed = fits.backend.meshed
    form = Backend if fits.in_bernstein_form else fits.backend
    coefficients = partial(form.in_bernstein_form, meshed, stacked.maps.pop("spline").T)
    pictures = {**stacked.pictures, **fits.pictures}
    return Estimate(stacked.maps, pictures, regional, record, meshed, coefficients)


def _stack(stream: Iterator[FrameFit], frames: Frames) -> _Stacked:
    stacked = _Stacked({}, {}, [], [])
    brightest = -np.inf
    for number, fit in enumerate(stream):
        for name, vector in _maps_of(fit).items():
            if name not in stacked.maps:
                stacked.maps[name] = np.zeros((frames.length, len(vector)), np.float32)
            stacked.maps[name][number] = vector
            if not np.isfinite(stacked.maps[name][number]).all():
                raise ConvergenceError(
                    f"The result ({name}, frame {number}) is not finite in every voxel, so nothing "
                    "was written. Check the image for extreme values, or try --no-adaptive."
                )
        if fit.errors and fit.errors.regional:
            stacked.regional.append(fit.errors.regional)
        stacked.records.append(_in_stored_axes(fit.record, frames.stored_axes))
        # The report shows the brightest frame alone.
        if (mean := fit.fitted.mean(dtype=float)) > brightest:
            brightest = mean
            stacked = stacked._replace(pictures=fit.pictures)
        if frames.is_series:
            progress("Frames", number + 1, frames.length)
    return stacked


def _maps_of(fit: FrameFit) -> dict[str, Floats]:
    maps = {"fit": fit.fitted, "spline": fit.coefficients, "noise": fit.noise_sd}
    if fit.remainder is not None:
        maps["remainder"] = fit.remainder
    if fit.errors:
        maps["se"] = fit.errors.se
        maps["error"] = fit.errors.se * fit.errors.widening
    return maps


def _in_stored_axes(record: Mapping[str, Any], axes: list[int]) -> dict[str, Any]:
    noise = record["noise_model"]
    widths = [noise["fwhm_mm"][axis] for axis in axes]
    return {**record, "noise_model": noise | {"fwhm_mm": widths}}
