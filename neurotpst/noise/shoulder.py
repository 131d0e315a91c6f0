"""Where an image's spectrum turns from signal to noise, and the noise that lies beneath the signal.

Log power falls steeply while the signal leads, flattens where the noise takes over, and steepens
again with the noise's filter. From that shoulder up, the spectrum is the noise's, whatever its
shape. Below it, the noise continues as the Gaussian, times a reconstruction's ramp, that fits at
the shoulder.

Every frequency is a candidate, and they are tried from the lowest up: each takes a share of what
weight is left, as far as the evidence lets it. Their answers are averaged in the log, so doubt
between two of them leans to the one with less noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.noise.curvature import Curvature
from neurotpst.noise.detail import Detail
from neurotpst.noise.spectrum import Spectrum

# Frequencies are judged in the third-octave bands of IEC 61260, with four candidates to a band.
_BAND, _IN_A_BAND = 2 ** (1 / 3), 4
# The cortex's folds make a shoulder of their own, at about 0.06 cycles a mm. Candidates start
# above it. Noise is seldom wider than these FWHMs in mm; a scanner's blurred signal is.
_LOWEST, _WIDE = 0.0975, (4.5, 6.5)
# A header may misstate the millimetres, so no voxel counts as longer than those of brain PET.
_LONGEST_EDGE = 2.0
# A flattening or a share of detail of this much costs a candidate a factor e.
_COST = 0.04
# Even a flawless candidate leaves weight to those above it, which find less noise.
_MOST_TAKEN = 0.6
# At the shoulder itself a sixth of the power is still signal, so the noise is read this far above
# it, as a share of the lowest candidate. What signal is left there steepens the Gaussian a little.
_BEYOND, _FALL = 0.2, 0.96
# Skewed noise is that of few counts, iterated far. Its top is flatter than a Gaussian's.
_LESS_IF_SKEWED = 0.19
# A higher test counts down to this share of the power. Below, it sees floors and harmonics.
_FAINTEST = 1 / 16
# Some of every band is noise.
_MOST_DETAIL = 0.85
# Slopes of log power against log frequency: flat, and no longer so.
_FLAT = (1.0, 2.5)
# A ramp levels off below this share of the noise's frequency, and rises with at most that power.
_RAMP_FOOT, _STEEPEST_RAMP = 0.2, 1.5

# A spectrum's (3, ...) squared frequencies, their shares, and its number of independent values.
_Cells = tuple[Floats, Floats, float]


@dataclass(frozen=True, eq=False)
class Separation:
    """The `noise` that is surely there, which leads above `frequency`, in cycles a voxel edge.

    `detail` is the share of the power at that frequency which looked like anatomy.
    """

    noise: Spectrum
    frequency: float
    detail: float


def separate(curvature: Curvature, voxel_edge: float, stated_sds: Floats | None) -> Separation:
    """Find the noise in an image's spectrum. `stated_sds` is a filter said to apply, in voxels."""
    image, spacing = curvature.spectrum, curvature.spacing
    lengths = np.where(np.isfinite(spacing), spacing, 1)
    squares = image.frequencies(spacing) ** 2
    cells, radii = (squares, image.weights, curvature.n_independent), np.sqrt(squares.sum(axis=0))
    edge, step = min(voxel_edge, _LONGEST_EDGE), _BAND ** (1 / _IN_A_BAND)
    lowest = _LOWEST * edge
    ladder = lowest * step ** np.arange(np.log(max(radii.max() / _BAND / lowest, 2)) / np.log(step))
    logs = np.log(image.power + 1e-14 * image.power.max())
    fits = [_Gaussian.near(logs, cells, frequency) for frequency in ladder]

    costs = _cost_of_shape(ladder, fits, edge)
    if stated_sds is not None:
        costs += _cost_of_disagreeing(fits, stated_sds * lengths)
    # Beyond Nyquist's frequency lie only the corners of the spectrum, which show no orientation.
    anchors = ladder[ladder <= max(0.5 / step / np.median(lengths), lowest)]
    survey = _Survey(anchors, np.array([fit.height for fit in fits]), Detail(curvature).share)
    weights = _weights(costs[: len(anchors)], survey)

    total, detail = np.zeros(radii.shape), 0.0
    fall = max(_FALL - _LESS_IF_SKEWED * max(curvature.skewness, 0) ** 3, _FALL / 2)
    for index in np.flatnonzero(weights).tolist():
        reading = anchors[index] + _BEYOND * lowest
        sure = 1 - survey.detail(index)
        ramp = sure * _ramp(logs, cells, reading)
        fit = _Gaussian.near(logs - ramp, cells, reading)
        continued = fit.height - fall * sure * (np.tensordot(fit.falls, squares, 1) - fit.fall)
        # The tests miss about as much detail as they find.
        continued += ramp + 2 * np.log(sure)
        # The fit serves for the band above it too, where single cells are unsteady.
        measured = np.interp(radii / reading, [1, _BAND], [0, 1])
        total += weights[index] * (continued + measured * (logs - continued))
        detail += weights[index] * (1 - sure)
    # No anatomy has a flat spectrum, so a plateau at the top is white noise. What lies above it is
    # believed to be noise too only where the shoulder is free of detail.
    is_flat, plateau = np.interp(fits[-1].slope, _FLAT, [1, 0]), fits[-1].height
    if detail > _COST:
        total += is_flat * (plateau - total)
    return Separation(image.with_power(np.exp(total)), float(weights @ anchors), detail)


@dataclass(frozen=True)
class _Gaussian:
    """log power = `height` + `fall` − Σ `falls`·f² near a frequency, with `slope` against log f."""

    height: float
    falls: Floats
    fall: float
    slope: float

    @classmethod
    def near(cls, logs: Floats, cells: _Cells, anchor: float) -> "_Gaussian":
        squares, shares, n_independent = cells
        closeness = _closeness(squares, anchor)
        near = closeness > 0
        weights = shares[near] * closeness[near]
        n_values, weights = n_independent * weights.sum(), weights / weights.sum()
        x, y = squares[:, near].T, logs[near]
        middle = weights @ x
        x = x - middle
        normal = x.T @ (weights[:, None] * x)
        ridge = np.eye(3) * (1e-9 + 1e-3 / max(n_values, 1))
        falls = -np.linalg.solve(normal + ridge, x.T @ (weights * y))
        fall = float(falls @ middle)
        height = np.log(weights @ np.exp(y + x @ falls))
        return cls(float(height), falls, fall, 2 * fall / middle.sum() * anchor**2)


def _ramp(logs: Floats, cells: _Cells, reading: float) -> Floats:
    """The log of a reconstruction's ramp, which leaves little noise at low frequencies in a slice.

    Signal hides those, except where the frequency across the slices is high. It is read there.
    """
    (squares, shares, n_independent), anchor = cells, _BAND * reading
    ramp = np.log(squares[0] + squares[1] + (_RAMP_FOOT * reading) ** 2) / 2
    own, seen = (
        v + np.tensordot(_Gaussian.near(v, cells, anchor).falls, squares, 1) for v in (ramp, logs)
    )
    weights = shares * _closeness(squares, anchor)
    own = own - np.average(own, weights=weights)
    # The constant is what chance could give, so that a small mask shows no ramp.
    power = np.vdot(weights * own, seen) / (np.vdot(weights * own, own) + 20 / n_independent)
    return np.asarray(np.clip(power, 0, _STEEPEST_RAMP) * ramp)


def _closeness(squares: Floats, anchor: float) -> Floats:
    """Each cell's weight near a frequency. A small mask has few cells, and needs a wider window."""
    width = max((_BAND - 1) / 2 * anchor, 0.4 / max(squares.shape[1:]))
    distances = np.square((np.sqrt(squares.sum(axis=0)) - anchor) / width)
    distances -= distances.min()
    return np.where(distances < 12, np.exp(-0.5 * np.minimum(distances, 12)), 0)


def _cost_of_shape(anchors: Floats, fits: list[_Gaussian], voxel_edge: float) -> Floats:
    """A candidate is in the signal if the spectrum still flattens above it.

    That counts within a band, and within an octave if the candidate's Gaussian is wide.
    """
    slopes = np.array([fit.slope for fit in fits]) / anchors
    fwhm = FWHM_PER_SD * np.sqrt(np.maximum(slopes, 0) / anchors / 8) / np.pi
    is_wide = np.interp(fwhm * voxel_edge, _WIDE, [0, 1])
    bands = (np.arange(len(anchors)) - np.arange(len(anchors))[:, None]) / _IN_A_BAND
    counts = (bands >= 0) * np.where(bands < 1, 1, is_wide[:, None] * (bands < 3))
    # The constant keeps chance from counting where the spectrum is nearly flat.
    drops = (slopes[:, None] - slopes) / (np.abs(slopes) + 2 / anchors)[:, None]
    return np.asarray((counts * drops).max(axis=1) / _COST)


def _cost_of_disagreeing(fits: list[_Gaussian], stated_sds: Floats) -> Floats:
    """Reconstruction and resampling widen a filter, and nothing narrows it."""
    stated = 4 * np.pi**2 * np.mean(stated_sds**2)
    ratios = np.array([(max(fit.falls.mean(), 0) + 2) / (stated + 2) for fit in fits])
    return np.asarray(np.minimum(4 * np.abs(np.log(ratios)), 2))


class _Survey:
    """The candidates' shares of detail. A test is dear, so a band has one, made when needed."""

    def __init__(self, anchors: Floats, heights: Floats, test: Callable[[float], float]) -> None:
        nodes = np.arange(0, len(anchors) + _IN_A_BAND, _IN_A_BAND)
        self._nodes, self._heights = np.unique(np.minimum(nodes, len(anchors) - 1)), heights
        self._anchors, self._measure = anchors, test
        self._results: dict[int, float] = {}

    def _test(self, node: int) -> float:
        if node not in self._results:
            self._results[node] = min(self._measure(float(self._anchors[node])), _MOST_DETAIL)
        return self._results[node]

    def detail(self, index: int) -> float:
        nodes = self._nodes
        first = max(int(np.searchsorted(nodes, index, side="right")) - 1, 0)
        pair = nodes[first : first + 2]
        own = float(np.interp(index, pair, [self._test(node) for node in pair]))
        # The signal's share only falls with the frequency, so a higher test can raise it.
        shares = np.exp(self._heights[nodes] - self._heights[index])
        higher = nodes[(nodes > index) & (shares > _FAINTEST) & (shares < 1)]
        return max([own, *map(self._test, higher)])


def _weights(costs: Floats, survey: _Survey) -> Floats:
    """They sum to 1, and are 0 for the candidates that hardly count."""
    weights, left = np.zeros(len(costs)), 1.0
    for index, cost in enumerate(costs - costs.min()):
        if left * np.exp(-cost) > 0.02 * max(weights.sum(), 1e-3):
            weights[index] = left * _MOST_TAKEN * np.exp(-cost - survey.detail(index) / _COST)
            left -= weights[index]
    weights[weights < 0.02 * weights.max()] = 0
    return np.asarray(weights / weights.sum())
