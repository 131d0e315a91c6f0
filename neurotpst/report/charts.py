"""Line charts, and figures as text that a page can hold."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from neurotpst.report.wording import criterion_name

_LINE, _MARK = "#1f5f9e", "#c2410c"


def data_uri(figure: Figure, dpi: int = 130) -> str:
    """The figure as a PNG for an ``src`` attribute."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def gradient(colours: str) -> str:
    """A colour map as the stops of a CSS gradient."""
    return ", ".join(to_hex(colour) for colour in colormaps[colours](np.linspace(0, 1, 16)))


def criterion_chart(curve: dict[str, Any], chosen: float | None) -> Figure:
    """The scores of a sidecar's `penalty_curve` against the penalty, with the choice marked."""
    figure, panel = _chart((4.4, 4.4), "Penalty", criterion_name(curve))
    penalties, scores = np.array([curve["penalties"], curve["scores"]], dtype=float)
    order = np.argsort(penalties)
    panel.plot(penalties[order], scores[order], "o-", color=_LINE, markersize=3)
    if (penalties > 0).any():
        panel.set_xscale("log")
    if chosen:
        panel.axvline(chosen, color=_MARK, linestyle="--", label=f"chosen: {chosen:.3g}")
        panel.legend(frameon=False)
    return figure


def spectrum_chart(spectrum: dict[str, Any]) -> Figure:
    """A sidecar's `noise_model.spectrum`: the image's power, with the noise's beneath it."""
    figure, panel = _chart((6.6, 3.4), "Cycles a millimetre", "Power, in noise variances")
    frequencies = np.array(spectrum["cycles_per_mm"])
    noise = np.array(spectrum["noise"])
    floor = max(noise.min() / 3, noise.max() / 1e5)
    panel.plot(frequencies, spectrum["image"], color=_LINE, label="The image")
    panel.fill_between(frequencies, floor, noise, color=_MARK, alpha=0.3, label="Taken for noise")
    panel.set(yscale="log", xlim=(0, frequencies[noise > floor].max()), ylim=(floor, None))
    panel.legend(frameon=False)
    return figure


def frame_chart(values: Sequence[float | None], title: str) -> Figure:
    """One number for each frame. None leaves a gap."""
    figure, panel = _chart((4.4, 2.6), "Frame", title)
    marker = "o" if len(values) <= 100 else ""
    panel.plot(np.array(values, dtype=float), marker=marker, color=_LINE, markersize=3)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _chart(size: tuple[float, float], across: str, up: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained", facecolor="white")
    panel = figure.subplots()
    panel.set_xlabel(across)
    panel.set_ylabel(up, parse_math=False)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.25)
    return figure, panel
