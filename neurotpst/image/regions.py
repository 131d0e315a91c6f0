"""The table of regional means, and their curves."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.estimate.bootstrap import interval
from neurotpst.image.inputs import Inputs
from neurotpst.options import Settings
from neurotpst.runtime.messages import in_runs, warn
from neurotpst.volume.atlas import Atlas
from neurotpst.volume.errors.moments import Regional

_TIMES = "frame_start", "frame_end"
_COLUMNS = (
    *("label", "frame", "n_voxels", "volume_ml", "input_mean", "mean", "se", "name", *_TIMES),
    *("input_se", "lower", "upper", "suvr", "suvr_se"),
)


@dataclass(frozen=True, eq=False)
class Regions:
    """The (frames, r) `columns` that apply, and each frame's mean in an SUVR's `reference`."""

    atlas: Atlas
    columns: dict[str, Any]
    reference: Floats | None

    @classmethod
    def of(
        cls,
        atlas: Atlas,
        inputs: Inputs,
        settings: Settings,
        fitted: Floats,
        errors: list[Regional],
    ) -> Self:
        """From the (frames, n) `fitted`, and the frames' `errors` if there are any."""
        before = np.array([atlas.means_of(~np.isnan(f.values), f.values) for f in inputs.frames()])
        after = np.array([atlas.means(values) for values in fitted])
        columns: dict[str, Any] = {
            "label": atlas.labels,
            "frame": np.arange(len(after))[:, None],
            "n_voxels": atlas.counts,
            "volume_ml": atlas.counts * inputs.scan.grid.voxel_volume / 1000,
            "input_mean": before,
            "mean": after,
        }
        if atlas.names:
            columns["name"] = [atlas.names.get(label, "n/a") for label in atlas.labels.tolist()]
        if inputs.frame_times:
            columns |= dict(zip(_TIMES, np.hsplit(np.array(inputs.frame_times), 2), strict=True))
        reference = _reference(after, atlas) if settings.suvr_region else None
        if errors:
            columns["se"] = np.sqrt([own.variance for own in errors])
            columns["input_se"] = np.sqrt([own.input_variance for own in errors])
        if reference is not None:
            columns["suvr"] = after / reference[:, None]
        if reference is not None and errors:
            means = np.where(reference[:, None] > 0, after, np.nan)
            columns["suvr_se"] = [own.se_of_ratios(means[n], atlas) for n, own in enumerate(errors)]
        if settings.confidence is not None:
            reach = np.array(list(map(Regional.error, errors, before - after)))
            columns |= interval(after, reach, settings.confidence, settings.non_negative)
        whole = {
            key: np.broadcast_to(columns[key], after.shape) for key in _COLUMNS if key in columns
        }
        return cls(atlas, whole, reference)

    @property
    def table(self) -> dict[str, list[Any]]:
        """The columns, with a row for each region in each frame."""
        return {key: column.T.ravel().tolist() for key, column in self.columns.items()}

    @property
    def curves(self) -> dict[str, list[Any]]:
        """As PETPrep has them: the times, and a column of means for each region, by its name."""
        labels = self.atlas.labels.tolist()
        names = [self.atlas.names.get(label, f"label_{label}") for label in labels]
        while len(counts := Counter([*_TIMES, *names])) < len(_TIMES) + len(names):
            names = [f"{n}_{i}" if counts[n] > 1 else n for n, i in zip(names, labels, strict=True)]
        times = {key: self.columns[key][:, 0].tolist() for key in _TIMES}
        return times | dict(zip(names, self.columns["mean"].T.tolist(), strict=True))


def _reference(means: Floats, atlas: Atlas) -> Floats:
    """NaN where it is not positive, as in a frame before the tracer arrives."""
    reference = means @ atlas.reference
    if not (is_positive := reference > 0).any():
        raise InputError("The mean of --suvr-region is not positive. Choose another reference.")
    if not is_positive.all():
        frames = in_runs(np.flatnonzero(~is_positive).tolist())
        warn(f"The mean of --suvr-region is not positive in {frames}. The SUVR there is NaN.")
    return np.where(is_positive, reference, np.nan)
