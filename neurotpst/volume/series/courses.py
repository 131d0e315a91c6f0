"""The time courses that a series is made of, and which of them hold signal."""

from typing import NamedTuple

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.volume.series.cells import Cells, gram
from neurotpst.volume.series.levels import Levels, chance_variance

# Each smoothed copy's SD in cells, and how many times the variance that chance can give noise a
# component must have in it. The wider copies find what is faint and broad.
_STRONG = ((0.4, 1), (1.2, 2.3))
_FAINT = ((1.2, 1), (3.0, 1))


class Courses(NamedTuple):
    """An orthonormal basis of the frames, in three (frames, k) parts."""

    strong: Floats
    faint: Floats
    noise: Floats

    @property
    def spare(self) -> Floats:
        """One course of noise."""
        return self.typical_noise(1)[:, 0]

    def typical_noise(self, count: int) -> Floats:
        """Up to `count` middle ones: the first may hold some signal, and the last are too quiet."""
        first = max(1, (self.noise.shape[1] - count + 1) // 2)
        return self.noise[:, first : first + count]


def principal_courses(sums: Floats, cells: Cells, levels: Levels) -> Courses:
    """From the cells' `sums` of a series whose noise is alike in all frames.

    A frame that stands alone is a strong component by itself, after the others.
    """
    widths = {width for width, _ in _STRONG + _FAINT}
    covariances = {width: gram(cells.smoothed(sums, width)) for width in widths}
    frames = np.eye(len(levels.stands_alone))
    basis = frames[:, ~levels.stands_alone]
    count = 0
    counts = []
    for tests in (_STRONG, _FAINT):
        for width, margin in tests:
            if not (rest := basis[:, count:]).size:
                continue
            variances, vectors = np.linalg.eigh(rest.T @ covariances[width] @ rest)
            basis[:, count:] = rest @ vectors[:, ::-1]
            n_independent = cells.n_independent(width, levels.widths)
            count += _above_noise(variances[::-1], n_independent, margin)
            count = max(count, 1)
        counts.append(count)
    largest = basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])]
    strong, faint, noise = np.split(basis * np.sign(largest), counts, axis=1)
    return Courses(np.hstack([strong, frames[:, levels.stands_alone]]), faint, noise)


def kinetic_order(courses: Floats) -> Ints:
    """An order in which like frames are neighbours, from their (frames, k) principal `courses`.

    In a dynamic scan it is about that of time, however the frames were stored.
    """
    second = courses[:, 1] if courses.shape[1] > 1 else np.ones(len(courses))
    return np.argsort(np.arctan2(second, courses[:, 0]))


def broad_excess(sums: Floats, cells: Cells, levels: Levels) -> float:
    """The variance that smoothing leaves of the cells' `sums`, over what it would of noise."""
    # A Gaussian of SD s averages over 2√π s along an axis, and such lengths add in squares.
    grains = 1 + 4 * np.pi * (levels.widths / cells.steps) ** 2
    plain, smoothed = (
        np.mean(cells.smoothed(sums, width) ** 2) * np.sqrt(grains + 4 * np.pi * width**2).prod()
        for width in (0, _STRONG[-1][0])
    )
    return float(smoothed / plain)


def _above_noise(variances: Floats, n_independent: float, margin: float) -> int:
    """How many of the falling `variances` stand above the noise that the later ones hold."""
    n_left = np.arange(len(variances), 0, -1)
    noise = np.cumsum(variances[::-1])[::-1] / n_left
    chance = np.array([chance_variance(count, n_independent) for count in n_left.tolist()])
    return int(np.argmax(variances <= margin * chance * np.abs(noise)))
