"""Pictures of volumes: three planes through a mask, and the cut through a mesh.

Volumes are in the canonical orientation, and are drawn with the subject's left on the left.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from neurotpst.arrays import Bools, Floats, Ints

OUTLINE = "#ffb000"
REFERENCE = "#38bdf8"

_SAGITTAL = 0
_AXIAL = 2
# A face lies in this front share of a head's length, and further than the second share of that
# length below its top. Nothing that is shorter than the third, in mm, has a person's face.
_FACE_FRONT = 0.4
_FACE_BELOW = 0.55
_SHORTEST_HEAD = 100
_MARGIN = 0.08
_SIDES = ("PA", "LR", "LR")
_TITLE_INCHES = 0.4
_WIDTH_INCHES = 7.5


class Outline(NamedTuple):
    """The borders between the `labels` of a volume, in this `colour` and `width` in points."""

    labels: Ints | Bools
    colour: str = OUTLINE
    width: float = 0.9


@dataclass(frozen=True, eq=False)
class Planes:
    """The sagittal, coronal and axial planes through voxel `centre`, cropped to `box` (2, 3).

    The sagittal one is covered in front of and below the voxel `face`, which is (y, z).
    """

    centre: Ints
    box: Ints
    voxel_size: Floats
    face: tuple[float, float] | None = None

    @classmethod
    def through(cls, mask: Bools, voxel_size: Floats) -> Self:
        """Through the mask's voxel that is nearest to its centroid."""
        voxels = np.argwhere(mask)
        centre = voxels[np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()]
        margin = np.ceil(_MARGIN * np.ptp(voxels, axis=0)).astype(int) + 1
        box = [voxels.min(axis=0) - margin, voxels.max(axis=0) + margin + 1]
        return cls(centre, np.clip(box, 0, mask.shape), voxel_size)

    def without_face(self, mask: Bools) -> Self:
        """The same planes, covered where a face would be if the `mask` were a head or a brain."""
        rows, slices = (np.flatnonzero(mask.any(axis=(0, axis))) for axis in (2, 1))
        length = np.ptp(rows) * self.voxel_size[1]
        if length < _SHORTEST_HEAD:
            return self
        front = rows[-1] - _FACE_FRONT * np.ptp(rows)
        return replace(self, face=(front, slices[-1] - _FACE_BELOW * length / self.voxel_size[2]))

    def row(
        self,
        volume: Floats,
        scale: tuple[float, float],
        colours: str,
        outlines: Sequence[Outline] = (),
    ) -> Figure:
        """A figure of the three planes side by side."""
        figure = Figure(figsize=(10, 10 * self.row_aspect), facecolor="black")
        self.draw_row(figure, volume, scale, colours, outlines)
        return figure

    @property
    def row_aspect(self) -> float:
        """The height of a row over its width."""
        x, y, z = self._extent
        return float(np.clip(max(y, z) / (y + 2 * x), 0.15, 0.6))

    def draw_row(
        self,
        figure: Any,
        volume: Floats,
        scale: tuple[float, float],
        colours: str,
        outlines: Sequence[Outline] = (),
    ) -> None:
        """Fill a figure or subfigure with the three planes, at one magnification."""
        edges = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0}
        panels = figure.subplots(1, 3, width_ratios=self._extent[[1, 0, 0]], gridspec_kw=edges)
        for axis, panel in enumerate(panels):
            self._draw(panel, axis, volume, scale, colours)
            for labels, colour, width in outlines:
                border = _borders(labels.take(self.centre[axis], axis))
                panel.add_collection(LineCollection(list(border), colors=colour, linewidths=width))

    def mesh(
        self, volume: Floats, scale: tuple[float, float], vertices: Floats, tetrahedra: Ints
    ) -> Figure:
        """The mesh's cut by the axial plane, over `volume`; `vertices` are in voxel indices."""
        figure = Figure(figsize=(6, 6), facecolor="black")
        panel = figure.add_axes((0, 0, 1, 1))
        self._draw(panel, _AXIAL, volume, scale, "gray")
        # Just off the voxels' centres, where a lattice has its vertices.
        segments = cut_segments(vertices, tetrahedra, self.centre[_AXIAL] + 0.01)
        width = float(np.clip(40 / np.sqrt(len(segments) + 1), 0.25, 1))
        panel.add_collection(LineCollection(list(segments), colors="#0091ff", linewidths=width))
        return figure

    @property
    def _extent(self) -> Floats:
        return np.asarray((self.box[1] - self.box[0]) * self.voxel_size)

    def _draw(
        self, panel: Any, axis: int, volume: Floats, scale: tuple[float, float], colours: str
    ) -> None:
        across, up = (other for other in range(3) if other != axis)
        panel.imshow(
            volume.take(self.centre[axis], axis).T,
            cmap=colours,
            vmin=scale[0],
            vmax=scale[1],
            origin="lower",
            interpolation="nearest",
            aspect=self.voxel_size[up] / self.voxel_size[across],
        )
        if axis == _SAGITTAL and self.face:
            back, top = self.face
            far = max(volume.shape) + 1
            # Above the mask's outline too, which follows the skin.
            panel.fill([back, far, far, back], [top, top, -1, -1], "black", zorder=2.5)
        panel.set(xlim=self.box[:, across] - 0.5, ylim=self.box[:, up] - 0.5)
        panel.set_axis_off()
        for letter, x, side in zip(_SIDES[axis], (0.02, 0.98), ("left", "right"), strict=True):
            panel.text(x, 0.02, letter, ha=side, color="white", size=14, transform=panel.transAxes)


def comparison(volumes: Mapping[str, Floats], mask: Bools, voxel_size: Floats) -> Figure:
    """Three planes of each canonical volume under its title, two to a line, on one grey scale."""
    planes = Planes.through(mask, voxel_size)
    scale = colour_scale(np.concatenate([volume[mask] for volume in volumes.values()]))
    n_lines = -(-len(volumes) // 2)
    heights = (_TITLE_INCHES, _WIDTH_INCHES * planes.row_aspect)
    figure = Figure(figsize=(2 * _WIDTH_INCHES, n_lines * sum(heights)), facecolor="black")
    cells = np.ravel(figure.subfigures(n_lines, 2))  # type: ignore[arg-type]
    for cell, (title, volume) in zip(cells, volumes.items(), strict=False):
        heading, body = cell.subfigures(2, 1, height_ratios=heights)
        heading.text(0.5, 0.3, title, ha="center", color="white", size=16, parse_math=False)
        planes.draw_row(body, np.where(mask, volume, np.nan), scale, "gray")
    return figure


def colour_scale(values: Floats) -> tuple[float, float]:
    """Limits that a few extreme values do not stretch, and that differ even for a constant."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0, 0)
    spare = 0 if low < high else abs(low) / 2 or 1
    return float(low - spare), float(high + spare)


def cut_segments(vertices: Floats, tetrahedra: Ints, height: float) -> Floats:
    """The (n, 2, 2) segments, in x and y, along which the plane z = `height` cuts the faces."""
    above = vertices[:, 2] > height
    crossing = tetrahedra[above[tetrahedra].sum(axis=1) % 4 > 0]
    faces = crossing[:, list(combinations(range(4), 3))].reshape(-1, 3)
    faces = np.unique(np.sort(faces, axis=1), axis=0)
    edges = faces[:, list(combinations(range(3), 2))].reshape(-1, 2)
    # A face that is cut has exactly two edges that are, and they stay next to each other.
    start, end = vertices[edges[above[edges].sum(axis=1) == 1].T]
    share = (height - start[:, 2:]) / (end[:, 2:] - start[:, 2:])
    return np.asarray((start + share * (end - start))[:, :2].reshape(-1, 2, 2))


def _borders(labels: Ints | Bools) -> Floats:
    """The (n, 2, 2) pixel edges between the `labels` of a plane."""
    padded = np.pad(labels, 1)
    segments = []
    for axis, along in enumerate(np.array([[0, 0.5], [0.5, 0]])):
        middles = np.argwhere(np.diff(padded, axis=axis)) - 1 + along[::-1]
        segments.append(np.stack([middles - along, middles + along], axis=1))
    return np.concatenate(segments)
