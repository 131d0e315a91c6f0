"""A series as one matrix, with what a frame lacks filled in from the frames that have it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.messages import warn
from neurotpst.volume.frames import Evidence
from neurotpst.volume.series.cells import gram

_ROUNDS = 3
# This many principal components stand for a series where it is predicted.
N_LEADING = 8


@dataclass(frozen=True, eq=False)
class Stack:
    """The frames that vary, which have the `numbers`: float32 (n, frames) `values`.

    A frame is `means` + `units` × `values`. `noise` is what a replicate shows of the noise in
    `values`, or NaN. `apart` holds each other frame's (n,) values, or its only one. `stated`
    holds the (n,) noise SD of every frame by its number, if the user gave it.
    """

    numbers: Ints
    values: Floats
    missing: Bools
    means: Floats
    units: Floats
    noise: Floats | None
    apart: dict[int, Floats | float]
    stated: dict[int, Floats]

    @cached_property
    def observed(self) -> Bools:
        """The (n,) voxels that some frame has."""
        return np.asarray(~self.missing.all(axis=1))

    def image(self, course: Floats) -> Floats:
        """The (n,) mixture of the frames by a (frames,) `course`; NaN where none has a value."""
        mixture = self.values @ course.astype(np.float32)
        return np.where(self.observed, mixture, np.nan).astype(float)

    def noise_in(self, course: Floats) -> Floats:
        """The same mixture of `noise`, made up for gaps; NaN where most of it is missing."""
        assert self.noise is not None
        weights = course.astype(np.float32)
        known = ~np.isnan(self.noise) @ weights**2
        known[known < 0.5] = np.nan
        return np.asarray(np.nan_to_num(self.noise) @ weights / np.sqrt(known), float)

    def stated_in(self, course: Floats) -> Floats:
        """The (n,) SD that the user's statement gives the noise of that mixture."""
        terms = zip(self.numbers.tolist(), course / self.units, strict=True)
        return np.asarray(np.sqrt(sum(np.square(w * self.stated[n]) for n, w in terms if w)))

    def setting_apart(self, dropped: Bools) -> Self:
        """With the `dropped` ones of its frames set apart."""
        restored = self.means[dropped] + self.units[dropped] * self.values[:, dropped]
        restored[self.missing[:, dropped]] = np.nan
        apart = self.apart | dict(zip(self.numbers[dropped].tolist(), restored.T, strict=True))
        return replace(self.less(dropped), apart=apart)

    def less(self, dropped: Bools) -> Self:
        """Without the `dropped` ones of its frames."""
        names = "numbers", "values", "missing", "means", "units", "noise"
        kept = {
            name: array.compress(~dropped, axis=-1)
            for name in names
            if (array := getattr(self, name)) is not None
        }
        return replace(self, **kept)

    def rescale(self, units: Floats) -> None:
        """Make these (frames,) amounts of `values` the new units."""
        for matrix in (self.values, self.noise):
            if matrix is not None:
                matrix /= units.astype(np.float32)
        self.units[:] *= units


def stacked(frames: Iterable[tuple[Floats, Evidence]], shape: tuple[int, int]) -> Stack:
    """From each frame's (n,) values, NaN where missing, and evidence. `shape` is (n, frames)."""
    values = np.empty(shape, np.float32)
    noise = None
    numbers: list[int] = []
    means = []
    units = []
    flat: dict[int, Floats | float] = {}
    stated: dict[int, Floats] = {}
    for number, (frame, (replicate, sd, *_)) in enumerate(frames):
        stated |= {} if sd is None else {number: sd}
        if not np.fmax.reduce(frame) > np.fmin.reduce(frame):
            flat[number] = float(np.fmax.reduce(frame))
            continue
        known = frame[~np.isnan(frame)]
        mean = known.mean()
        unit = known.std()
        values[:, len(numbers)] = (frame - mean) / unit
        if replicate is not None:
            noise = np.empty(shape, np.float32) if noise is None else noise
            noise[:, len(numbers)] = (frame - replicate) / (np.sqrt(2) * unit)
        numbers.append(number)
        means.append(mean)
        units.append(unit)
    values = np.ascontiguousarray(values[:, : len(numbers)])
    noise = None if noise is None else np.ascontiguousarray(noise[:, : len(numbers)])
    if noise is not None and not np.nan_to_num(noise).any(axis=0).all():
        warn("The replicate lacks some frames, so the noise was measured from the series itself.")
        noise = None
    missing = np.isnan(values)
    _fill(values, missing)
    scales = np.array(means), np.array(units)
    return Stack(np.array(numbers), values, missing, *scales, noise, flat, stated)


def _fill(values: Floats, missing: Bools) -> None:
    """Each frame's gaps take its regression on the principal components of the other frames."""
    values[missing] = 0
    lacking = np.flatnonzero((missing & ~missing.all(axis=1, keepdims=True)).any(axis=0))
    for _ in range(_ROUNDS if len(lacking) else 0):
        courses = np.linalg.eigh(gram(values))[1][:, -N_LEADING:].astype(np.float32)
        scores = np.column_stack([values @ courses, np.ones(len(values), np.float32)])
        for frame in lacking:
            gaps = missing[:, frame]
            column = values[:, frame].copy()
            course = np.append(courses[frame], 0)
            others = scores - np.outer(column, course).astype(np.float32)
            known = others[~gaps].astype(float)
            weights = np.linalg.lstsq(known.T @ known, known.T @ column[~gaps], rcond=1e-6)[0]
            values[gaps, frame] = filled = others[gaps] @ weights
            scores[gaps] = others[gaps] + np.outer(filled, course)
