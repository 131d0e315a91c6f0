"""Which frames of a series are repeats of one image, and which of those alternate, as ASL's do."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.csgraph import connected_components

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.voxels import Voxels
from neurotpst.volume.frames import Frames
from neurotpst.volume.series.cells import Cells

# Frames are compared by their means in cells of this many voxels a side, which hold little noise.
_CELL_EDGE = 4
# Repeats differ by less than this share of the spread within an image.
_MAX_DIFFERENCE = 0.3
# They are about as noisy, too: their variances within cells differ by less than this factor.
_MAX_ROUGHNESS_RATIO = 1.5
# An alternation has this many times the power of the other quick changes from frame to frame.
_MIN_ALTERNATION = 3
_FEWEST_TO_ALTERNATE = 4
_N_LEADING = 3
_N_SAMPLES = 4


class Group(NamedTuple):
    """The (m,) `frames` that are repeats, and the `courses` of the images that set their filter.

    Those are (m, k), each of length 1. If the frames `alternate`, the only one is the difference
    between the two kinds. Otherwise the most typical frame comes first, and then the leading ways
    in which the frames differ. The (m, j) `noise_courses`, if any, give images of noise alone.
    """

    frames: Ints
    courses: Floats
    noise_courses: Floats
    alternate: bool


def groups_of_repeats(frames: Frames, voxels: Voxels) -> list[Group]:
    """Find them from the `frames`' values, unless their design tells them."""
    cells = Cells(voxels.mask, voxels.grid.voxel_size, _CELL_EDGE)
    design = frames.design
    is_asl = frames.kind == "asl"
    means, roughness = _summaries((values for values, _ in frames.read()), cells)
    usable = np.flatnonzero(np.isfinite(means).all(axis=1) & (np.ptp(means, axis=1) > 0))
    found: list[tuple[Ints, Floats]] = []
    if design is None:
        alike: list[Ints] = [usable[rows] for rows in _alike(means[usable], roughness[usable])]
        found = [
            (members, _signs(members, means[members], is_asl)) for members in _interleaved(alike)
        ]
    else:
        for key in dict.fromkeys(key for key, _ in design):
            members = np.array(
                [number for number in usable.tolist() if design[number][0] == key], np.intp
            )
            found.append(
                (members, np.array([design[number][1] for number in members.tolist()], float))
            )
    return [
        _group(members, signs, means[members])
        for members, signs in found
        if len(members) > 1 and np.ptp(means[members], axis=0).any()
    ]


def _summaries(frames: Iterable[Floats], cells: Cells) -> tuple[Floats, Floats]:
    """Return the (frames, cells) means in the fuller cells, and each frame's variance within cells.

    A cell that a frame lacks takes the others' mean.
    """
    rows = []
    variances = []
    for frame in frames:
        known = ~np.isnan(frame)
        with np.errstate(invalid="ignore"):
            rows.append(cells.pooling @ np.where(known, frame, 0) / (cells.pooling @ known))
        variances.append(
            np.nansum(np.square(frame - rows[-1][cells.of_voxel])) / max(known.sum(), 1)
        )
    means = np.array(rows)
    means = means[:, (cells.counts >= np.median(cells.counts)) & np.isfinite(means).any(axis=0)]
    is_gap = np.isnan(means) & np.isfinite(means).any(axis=1, keepdims=True)
    return np.where(is_gap, np.nanmean(means, axis=0), means), np.array(variances)


def _alike(means: Floats, roughness: Floats) -> list[Ints]:
    """The sets of rows that are linked by small differences, and that mostly stay near their mean.

    Slow kinetics link the frames of a dynamic scan too, but carry them far from their mean.
    """
    if len(means) < 2:
        return []
    reach = _MAX_DIFFERENCE**2 * means.var(axis=1)
    centred = means - means.mean(axis=0)
    products = centred @ centred.T / means.shape[1]
    squares = np.add.outer(np.diag(products), np.diag(products)) - 2 * products
    is_near = squares < np.minimum.outer(reach, reach)
    is_as_rough = np.maximum.outer(roughness, roughness) <= _MAX_ROUGHNESS_RATIO * np.minimum.outer(
        roughness, roughness
    )
    count, numbers = connected_components(is_near & is_as_rough, directed=False)
    sets = [np.flatnonzero(numbers == number) for number in range(count)]

    def is_compact(rows: Ints) -> bool:
        departures = np.mean(np.square(means[rows] - means[rows].mean(axis=0)), axis=1)
        return bool(np.quantile(departures / reach[rows], 0.75) < 1)

    return [rows for rows in sets if len(rows) > 1 and is_compact(rows)]


def _interleaved(sets: list[Ints]) -> list[Ints]:
    """Join two sets that take turns: background suppression makes label and control unlike."""
    joined = []
    left = list(sets)
    while left:
        first = left.pop(0)
        follows = [np.isin(first + 1, other).mean() > 0.5 for other in left]
        joined.append(np.union1d(first, left.pop(follows.index(True))) if any(follows) else first)
    return joined


def _signs(frames: Ints, means: Floats, is_asl: bool) -> Floats:
    """±1 by the parity of the `frames` if they alternate, as any two do, and else zeros."""
    signs = 1.0 - 2 * (frames % 2)
    if is_asl or len(frames) == 2 or not np.ptp(signs):
        return signs
    if len(frames) < _FEWEST_TO_ALTERNATE:
        return 0 * signs
    course = _contrast(signs)
    difference = course @ means
    quick = fft.dct(means - np.outer(course, difference), axis=0, norm="ortho")[len(frames) // 2 :]
    by_chance = np.sum(quick**2) / (len(quick) - 1)
    return np.asarray(signs * (np.sum(difference**2) > _MIN_ALTERNATION * by_chance))


def _group(frames: Ints, signs: Floats, means: Floats) -> Group:
    if signs.min() < 0 < signs.max():
        contrast = _contrast(signs)[:, None]
        return Group(frames, contrast, _noise_courses(contrast, signs, means), alternate=True)
    departures = means - means.mean(axis=0)
    typical = np.eye(len(frames))[np.square(departures).sum(axis=1).argmin()]
    leading = np.linalg.eigh(departures @ departures.T)[1][:, ::-1]
    courses = np.column_stack([typical, leading[:, : min(_N_LEADING, len(frames) - 1)]])
    noise = _noise_courses(courses[:, :0], (-1.0) ** np.arange(len(frames)), means)
    return Group(frames, courses, noise, alternate=False)


def _noise_courses(signal: Floats, signs: Floats, means: Floats) -> Floats:
    """Slow waves times the `signs`, so that no drift shows, less the mean and the (m, k) `signal`.

    Of twice as many as are needed, those of middling power serve: the loudest may hold a movement.
    """
    count = len(signs)
    skipped = signal.shape[1]
    waves = fft.idct(np.eye(count)[:, skipped : skipped + 2 * _N_SAMPLES], axis=0)
    basis = np.linalg.qr(np.column_stack([np.ones(count), signal, signs[:, None] * waves]))[0]
    courses = basis[:, 1 + skipped :]
    first = max(courses.shape[1] - _N_SAMPLES, 0) // 2
    order = np.argsort(np.square(courses.T @ means).sum(axis=1))
    return np.asarray(courses[:, order[first : first + _N_SAMPLES]])


def _contrast(signs: Floats) -> Floats:
    centred = signs - signs.mean()
    return np.asarray(centred / np.linalg.norm(centred))
