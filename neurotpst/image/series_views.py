"""The arrays that a report shows of a joint fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from neurotpst.arrays import Floats, Ints
from neurotpst.image.inputs import Inputs
from neurotpst.report.series import SeriesViews

_MOST_COMPONENTS, _MOST_PLACES = 8, 3
# In voxels. A region is small, so that its input curve is noisy enough to judge the result by.
_RADIUS = 1.5


def series_views(inputs: Inputs, maps: dict[str, Floats], record: dict[str, Any]) -> SeriesViews:
    """From the run's `maps`, and the sidecar's `record` of the series."""
    components = []
    for image in maps["components"][:_MOST_COMPONENTS]:
        components.append(np.full(inputs.mask.shape, np.nan, np.float32))
        components[-1][inputs.mask] = image
    regions = dict(_regions(inputs, maps["components"], record["local_centres_mm"]))
    before = np.array(
        [[_mean(frame.values[rows]) for rows in regions.values()] for frame in inputs.frames()]
    )
    after = [maps["fit"][:, rows].mean(axis=1) for rows in regions.values()]
    return SeriesViews(
        components, dict(zip(regions, zip(before.T, after, strict=True), strict=True))
    )


def _regions(inputs: Inputs, images: Floats, places: Floats) -> Iterator[tuple[str, Ints]]:
    """Titles and voxels: where the first components are high or low, and the local components."""
    grid, voxels = inputs.scan.grid, np.argwhere(inputs.mask)
    centres = [
        (f"Component {number} is {word}", voxels[np.argsort(image)[int(share * len(image))]])
        for number, image in enumerate(images[:2], start=1)
        for word, share in (("high", 0.95), ("low", 0.05))[: 3 - number]
    ]
    centres += [("A local component", grid.to_indices(place)) for place in places[:_MOST_PLACES]]
    for title, centre in centres:
        distances = np.linalg.norm(voxels - centre, axis=1)
        where = ", ".join(f"{mm:.0f}" for mm in grid.to_world(centre))
        yield f"{title}, at ({where}) mm", np.flatnonzero(distances <= distances.min() + _RADIUS)


def _mean(values: Floats) -> float:
    return np.nan if np.isnan(values).all() else float(np.nanmean(values))
