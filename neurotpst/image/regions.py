"""The table of regional means, and their curves."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.estimate.bootstrap import interval
from neurotpst.image.atlas import NamedAtlas
from neurotpst.image.inputs import Inputs
from neurotpst.options import Settings
from neurotpst.runtime.messages import in_runs, warn
from neurotpst.volume.errors.moments import Regional, se_of_ratios

_TIMES = "frame_start", "frame_end"
_COLUMNS = (
    *("label", "frame", "n_voxels", "volume_ml", "input_mean", "mean", "se", "name", *_TIMES),
    *("input_se", "lower", "upper", "suvr", "suvr_se", "coverage"),
    *("input_suvr", "input_suvr_se", "suvr_lower", "suvr_upper"),
)
# A region is badly cut under this coverage. Its `mean` leans on filled voxels under that share of
# measured ones.
_MIN_COVERAGE = 0.7
_MIN_MEASURED = 0.9
# Any mask's edge cuts a few voxels off a tiny region.
_FEWEST_LOST = 10


class InputMeans(NamedTuple):
    """The input's (frames, r) `means`, the (frames,) `reference`'s, and the shares `measured`."""

    means: Floats
    reference: Floats
    measured: Floats

    @classmethod
    def of(cls, regions: NamedAtlas, inputs: Inputs) -> Self:
        """Measure them, warn of regions that lack data, and refuse a reference that has none."""
        atlas = regions.atlas
        rows = []
        for frame in inputs.frames():
            known = ~np.isnan(frame.values)
            rows.append((*atlas.means_of(known, frame.values), atlas.means(known * 1.0)))
        found = cls(*map(np.array, zip(*rows, strict=True)))
        if atlas.reference.any() and np.isnan(found.reference).all():
            raise InputError(
                "The reference of --suvr-region holds no measured voxel: all are NaN or marked as "
                "missing. Choose another reference."
            )
        # A frame that is missing whole has a warning of its own.
        _warn_of_gaps(regions, found.measured[found.measured.any(axis=1)])
        return found


@dataclass(frozen=True, eq=False)
class Regions:
    """The (frames, r) `columns` that apply, and each frame's mean in an SUVR's `reference`."""

    columns: dict[str, Any]
    reference: Floats | None

    @classmethod
    def of(
        cls,
        regions: NamedAtlas,
        inputs: Inputs,
        settings: Settings,
        before: InputMeans,
        after: Floats,
        errors: list[Regional],
    ) -> Self:
        """From the best (frames, r) means `after` the fit, and the frames' `errors`, if any."""
        if settings.non_negative or settings.rician:
            weights = regions.atlas.weights
            after = (weights @ np.maximum(after[:, : weights.shape[1]], 0).T).T
        columns: dict[str, Any] = {
            "label": np.array(regions.labels, object),
            "frame": np.arange(len(after))[:, None],
            "n_voxels": np.maximum(np.rint(regions.atlas.counts), 1).astype(int),
            "volume_ml": regions.volumes / 1000,
            "input_mean": before.means,
            "mean": after,
            "coverage": np.round(regions.coverage * before.measured, 6),
        }
        if any(regions.names):
            columns["name"] = [name or "n/a" for name in regions.names]
        if inputs.frame_times:
            columns |= dict(zip(_TIMES, np.hsplit(np.array(inputs.frame_times), 2), strict=True))
        if errors:
            columns["se"] = np.sqrt([of_frame.variance for of_frame in errors])
            columns["input_se"] = np.sqrt([of_frame.input_variance for of_frame in errors])
        if settings.confidence is not None:
            reach = np.sqrt([of_frame.variance + of_frame.allowance for of_frame in errors])
            columns |= interval(after, reach, settings.confidence, settings.non_negative)
        reference = None
        if settings.suvr_region:
            reference = _usable(after @ regions.atlas.reference, before.reference)
            columns |= _suvrs(regions, before, after, reference, errors, settings)
        whole = {
            key: np.broadcast_to(columns[key], after.shape) for key in _COLUMNS if key in columns
        }
        return cls(whole, reference)

    @property
    def table(self) -> dict[str, list[Any]]:
        """The columns, with a row for each region in each frame."""
        return {key: column.T.ravel().tolist() for key, column in self.columns.items()}

    @property
    def curves(self) -> dict[str, list[Any]]:
        """As PETPrep has them: the times, and a column of means for each region, by its name."""
        times = {key: self.columns[key][:, 0].tolist() for key in _TIMES}
        return times | dict(zip(self._names, self.columns["mean"].T.tolist(), strict=True))

    @property
    def morphometry(self) -> dict[str, list[Any]]:
        """As petfit reads them beside the curves: each region's label, name and volume."""
        return {
            "index": self.columns["label"][0].tolist(),
            "name": self._names,
            "volume-mm3": (1000 * self.columns["volume_ml"][0]).tolist(),
        }

    @property
    def _names(self) -> list[str]:
        """One for each region, and none twice."""
        labels = self.columns["label"][0].tolist()
        given = (
            self.columns["name"][0].tolist() if "name" in self.columns else ["n/a"] * len(labels)
        )
        names = [f"label_{i}" if n == "n/a" else n for n, i in zip(given, labels, strict=True)]
        while len(counts := Counter([*_TIMES, *names])) < len(_TIMES) + len(names):
            names = [f"{n}_{i}" if counts[n] > 1 else n for n, i in zip(names, labels, strict=True)]
        return names


def _warn_of_gaps(regions: NamedAtlas, measured: Floats) -> None:
    """`measured` holds the (frames, r) shares of the regions' voxels in the mask that have data."""
    weights = regions.atlas.reference
    n_lost = regions.atlas.counts * (1 / regions.coverage - 1)
    if (cut := (regions.coverage < _MIN_COVERAGE) & (n_lost >= _FEWEST_LOST)).any():
        warn(
            f"The mask or the field of view cuts off over {1 - _MIN_COVERAGE:.0%} of these "
            f"regions: {regions.titles(cut)}. Their figures are of the rest. See the column "
            "coverage."
        )
    if (filled := measured.min(axis=0, initial=1) < _MIN_MEASURED).any():
        warn(
            f"Over {1 - _MIN_MEASURED:.0%} of the voxels of these regions are missing: "
            f"{regions.titles(filled)}. Their mean and suvr rest on values that were filled in, "
            "and input_mean does not. See the column coverage."
        )
    share = (measured @ weights).min(initial=1)
    if weights.any() and (
        share < _MIN_MEASURED or share * regions.reference_coverage < _MIN_COVERAGE
    ):
        warn(
            f"Only {share * regions.reference_coverage:.0%} of the reference of --suvr-region has "
            "measured voxels in the mask, and every SUVR rests on it. Check its coverage."
        )


def _usable(reference: Floats, of_input: Floats) -> Floats:
    """Return the `reference`, with NaN in frames where it has no data or is not positive."""
    reference = np.where(np.isnan(of_input), np.nan, reference)
    if not (reference > 0).any():
        raise InputError("The mean of --suvr-region is not positive. Choose another reference.")
    for cause, is_bad in (
        ("is not positive", reference <= 0),
        ("has no data", np.isnan(reference)),
    ):
        if frames := np.flatnonzero(is_bad).tolist():
            warn(f"The mean of --suvr-region {cause} in {in_runs(frames)}. The SUVR there is NaN.")
    return np.where(reference > 0, reference, np.nan)


def _suvrs(
    regions: NamedAtlas,
    before: InputMeans,
    after: Floats,
    reference: Floats,
    errors: list[Regional],
    settings: Settings,
) -> dict[str, Floats]:
    """Return the columns of the result's and the input's ratios to their reference."""
    of_input = np.where(before.reference > 0, before.reference, np.nan)
    columns: dict[str, Floats] = {
        "suvr": after / reference[:, None],
        "input_suvr": before.means / of_input[:, None],
    }
    if not errors:
        return columns
    atlas = regions.atlas

    def se_of(name: str, means: Floats, moments: list[tuple[Floats, Floats]]) -> Floats:
        frames = zip(columns[name], means, moments, strict=True)
        return np.array([se_of_ratios(ratios, mean, *pair, atlas) for ratios, mean, pair in frames])

    def of_result(moments: Regional) -> tuple[Floats, Floats]:
        return moments.variance, moments.with_reference

    of_inputs = [(moments.input_variance, moments.input_with_reference) for moments in errors]
    columns["suvr_se"] = se_of("suvr", reference, list(map(of_result, errors)))
    columns["input_suvr_se"] = se_of("input_suvr", of_input, of_inputs)
    if (level := settings.confidence) is not None:
        wholes = [of_result(moments.with_allowance(atlas)) for moments in errors]
        ends = interval(columns["suvr"], se_of("suvr", reference, wholes), level)
        columns |= {f"suvr_{end}": values for end, values in ends.items()}
    return columns
