"""The mean of a series over a window of time, and a difference of its frames that is as noisy."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice, pairwise, repeat
from typing import Any, Self

import numpy as np

from neurotpst.arrays import Bools, Floats, sampled
from neurotpst.errors import InputError
from neurotpst.image.reading import Reader
from neurotpst.imagefiles.scan import Scan
from neurotpst.masks.no_data import unmeasured_zeros
from neurotpst.metadata.sidecar import PET_LISTS, Sidecar, count_overlaps
from neurotpst.runtime.messages import in_runs, note, warn

# Scanners round the frames' times to a second.
_ROUNDING = 1.0


@dataclass(frozen=True, eq=False)
class Window:
    """From `start` to `end` seconds, over a series whose frames have these (frames, 2) `times`."""

    start: float
    end: float
    times: Floats

    @classmethod
    def of(cls, span: tuple[float, float], sidecar: Sidecar, scan: Scan) -> Self:
        """Refuse a `span` that the `scan`'s frames do not cover, by the times in its `sidecar`."""
        times = sidecar.valid_times(scan.n_frames)
        if times is None:
            raise InputError(
                f"--window needs the times of the {scan.n_frames} frame(s) of {scan.name}. Give "
                "its file, with FrameTimesStart and FrameDuration in the .json beside it."
            )
        if count_overlaps(times):
            raise InputError(
                f"By the sidecar of {scan.name}, its frames overlap, so --window cannot weigh "
                "them. If FrameDuration holds end times, correct it."
            )
        window = cls(*span, np.array(times))
        in_minutes = cls(60 * window.start, 60 * window.end, window.times)
        hint = ""
        if not in_minutes._gap():
            hint = f" If you mean minutes, give --window {in_minutes.start:g} {in_minutes.end:g}."
        if gap := window._gap():
            raise InputError(
                f"The frames of {scan.name} do not cover --window {window._in_words}: none lies "
                f"between {gap[0]:g} and {gap[1]:g} s. They run from {window.times.min():g} to "
                f"{window.times.max():g} s.{hint}"
            )
        if hint:
            warn(f"--window is in seconds, and is only {window.end - window.start:g} s long.{hint}")
        return window

    @property
    def weights(self) -> Floats:
        """Each frame's share of the window."""
        overlaps = np.diff(np.clip(self.times, self.start, self.end))[:, 0]
        return np.asarray(overlaps / overlaps.sum())

    def averaged(self, reader: Reader) -> Reader:
        """Return what reads the mean of the frames, and that of each companion which has frames."""
        scan = reader.scan
        companions = dict(reader.companions)
        gaps = None
        if "missing" in companions and companions["missing"].scan.is_series:
            marks = companions.pop("missing").vectors(np.ones(scan.grid.shape, bool))
            gaps = (vector.reshape(scan.grid.shape) > 0 for vector in marks)
        mean, difference = self._mean_and_difference(scan, gaps)
        for name, companion in companions.items():
            if companion.scan.is_series:
                other = companion.scan
                volume = (
                    self._sd(other) if name == "noise_sd" else self._mean_and_difference(other)[0]
                )
                companions[name] = replace(companion, scan=other.as_volume(volume))
        frames = in_runs(np.flatnonzero(self.weights).tolist())
        note(f"The scan is the mean over {self._in_words} s, of {frames}.")
        return replace(
            reader, scan=scan.as_volume(mean), companions=companions, difference=difference
        )

    def described(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Return a sidecar's `fields` as they are true of the mean."""
        kept = {key: value for key, value in fields.items() if key not in PET_LISTS}
        return kept | {"FrameTimesStart": [self.start], "FrameDuration": [self.end - self.start]}

    @property
    def _in_words(self) -> str:
        return f"{self.start:g} to {self.end:g}"

    def _gap(self) -> tuple[float, float] | None:
        """The first stretch of it in which there is no frame."""
        inside = sorted(map(tuple, np.clip(self.times, self.start, self.end)))
        spans = [(self.start,) * 2, *(span for span in inside if np.ptp(span)), (self.end,) * 2]
        gaps = ((before[1], after[0]) for before, after in pairwise(spans))
        return next((gap for gap in gaps if gap[1] - gap[0] > _ROUNDING or not spans[2:]), None)

    @property
    def _contrast(self) -> Floats | None:
        """Weights that cancel a steady course, and leave as much noise as the mean has.

        A frame's variance is taken to fall with its duration. Signs alternate, since neighbours
        in time are most alike.
        """
        weights = self.weights
        order = [frame for frame in np.argsort(self.times[:, 0]) if weights[frame]]
        if len(order) < 2:
            return None
        sds = np.diff(self.times[order])[:, 0] ** -0.5
        middles = self.times[order].mean(axis=1) - self.start
        courses = np.linalg.qr(np.vander(middles, min(len(order) - 1, 2)) / sds[:, None])[0]
        scaled = (-1.0) ** np.arange(len(order)) * weights[order] * sds
        steady = scaled - courses @ (courses.T @ scaled)
        contrast = np.zeros(len(weights))
        contrast[order] = steady / sds * np.linalg.norm(scaled) / np.linalg.norm(steady)
        return contrast

    def _mean_and_difference(
        self, scan: Scan, marks: Iterable[Bools] | None = None
    ) -> tuple[Floats, Floats | None]:
        """A voxel that some frames lack gets the others' mean, at the level of all."""
        weights = self.weights
        contrast = self._contrast
        shape = scan.grid.shape
        everywhere = np.ones(shape, bool)
        total = np.zeros(shape)
        difference = np.zeros(shape)
        is_zero = np.zeros(shape, bool)
        samples = []
        gaps = []
        stream = zip(scan.frames(), marks or repeat(~everywhere), strict=False)
        for frame, (volume, is_marked) in enumerate(
            islice(stream, np.flatnonzero(weights)[-1] + 1)
        ):
            if not weights[frame]:
                continue
            # Motion correction leaves each frame its own edge of the field of view.
            lacks = unmeasured_zeros(volume, everywhere)
            is_zero |= lacks
            lacks |= is_marked | ~np.isfinite(volume)
            if lacks.all():
                warn(
                    f"{scan.title} has no data in {in_runs([frame])}, so the mean over --window is "
                    "that of the other frames."
                )
            volume = np.where(lacks, 0, volume)
            total += weights[frame] * volume
            if contrast is not None:
                difference += contrast[frame] * volume
            samples.append(np.where(sampled(lacks.ravel()), np.nan, sampled(volume.ravel())))
            gaps.append(np.packbits(lacks))

        shares = weights[weights > 0] * _levels(np.array(samples))
        present = np.zeros(shape)
        for share, packed in zip(shares / shares.sum(), gaps, strict=True):
            lacks = np.unpackbits(packed, count=total.size).reshape(shape).view(bool)
            present += share * ~lacks
            difference[lacks] = np.nan
        mean = np.divide(total, present, out=np.where(is_zero, 0, np.nan), where=present > 0)
        return mean, None if contrast is None else difference.astype(np.float32)

    def _sd(self, scan: Scan) -> Floats:
        """That of the mean, from each frame's."""
        squares = (
            np.square(w * sd) for w, sd in zip(self.weights, scan.frames(), strict=True) if w
        )
        return np.asarray(np.sqrt(sum(squares)))


def _levels(samples: Floats) -> Floats:
    """Return each frame's typical ratio to the mean, from (frames, m) voxels that may be NaN."""
    has_data = ~np.isnan(samples).all(axis=1)
    common = samples[:, ~np.isnan(samples[has_data]).any(axis=0)]
    levels = np.ones(len(samples))
    if has_data.any() and common.size:
        mean = common[has_data].mean(axis=0)
        if (is_bright := (mean > 0) & (mean >= np.quantile(mean, 0.9))).any():
            ratios = common[has_data][:, is_bright] / mean[is_bright]
            levels[has_data] = np.maximum(np.median(ratios, axis=1), 1e-3)
    return levels
