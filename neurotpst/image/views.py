"""The arrays that a report shows."""

from collections.abc import Iterator
from itertools import compress, islice
from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.image.atlas import NamedAtlas
from neurotpst.image.inputs import Inputs
from neurotpst.mesh.fractions import nearest_labels
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.mesh import Mesh
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.meshers.meshed_mask import FINEST
from neurotpst.report.metrics import log10_se
from neurotpst.report.run import Views
from neurotpst.report.series import SeriesViews
from neurotpst.report.slices import Planes
from neurotpst.volume.gather import Estimate

_MOST_COMPONENTS = 8
_MOST_PLACES = 3
# In voxels. A region is small, so that its input curve is noisy enough to judge the result by.
_RADIUS = 1.5


def views_of(
    inputs: Inputs, estimate: Estimate, mesh: Mesh | None, sidecar: dict[str, Any]
) -> Views:
    """The brightest frame, as read anew from the input, which alone knows the mask's outside.

    Without a `mesh`, it is the finest lattice.
    """
    maps = estimate.maps
    means = maps["fit"].mean(axis=1, dtype=np.float64)
    mask = inputs.mask
    grid = inputs.scan.grid
    frame = int(means.argmax())
    planes = Planes.through(mask, grid.voxel_size).without_face(mask)
    if mesh is None:
        is_near = abs(np.arange(mask.shape[2]) - planes.centre[2]) <= 2
        mesh = lattice_mesh(mask & is_near, grid, FINEST.steps, np.argwhere(mask).min(axis=0))[0]
    voxels = Voxels(grid, mask.view(np.uint8))
    pictures = {"fit": maps["fit"][frame], **estimate.pictures}
    components = pictures.pop("components", None)
    if "se" in maps:
        pictures["se"] = log10_se(maps["se"][frame])
    if "widths" in pictures:
        # A fit feels the stiffness of a neighbourhood, so its changes from voxel to voxel mislead.
        pictures["widths"] = voxels.local_means(pictures["widths"], 0.7)
    volumes = {name: voxels.volume(values, np.nan) for name, values in pictures.items()}
    volumes["input"] = next(islice(inputs.scan.frames(), frame, None))
    series = None
    if components is not None:
        series = series_views(inputs, maps["fit"], components, sidecar["series"])
    cut = grid.to_indices(mesh.vertices), mesh.tetrahedra
    atlas = _atlas_in(planes, inputs.atlas, grid) if inputs.atlas else None
    return Views(frame, means.tolist(), volumes, mask, planes, cut, series, atlas)


def _atlas_in(planes: Planes, named: NamedAtlas, grid: Grid) -> tuple[Ints, Bools]:
    """Return volumes of its labels and of its reference, which are 0 off the three `planes`."""
    laid = named.segmentation
    numbers = np.zeros(grid.shape, laid.numbers.dtype)
    for axis, at in enumerate(planes.centre):
        plane = tuple(slice(at, at + 1) if a == axis else slice(None) for a in range(3))
        numbers[plane] = nearest_labels(laid.numbers, laid.grid, grid.cropped(plane))
    in_reference = list(compress(named.labels, named.atlas.reference))
    return numbers, np.isin(laid.labels, np.array(in_reference))[numbers]


def series_views(
    inputs: Inputs, fitted: Floats, images: Floats, record: dict[str, Any]
) -> SeriesViews:
    """From the `fitted` frames, the components' `images`, and the sidecar's `record` of them."""
    components = []
    for image in images[:_MOST_COMPONENTS]:
        components.append(np.full(inputs.mask.shape, np.nan, np.float32))
        components[-1][inputs.mask] = image
    regions = dict(_regions(inputs, images, record["local_centres_mm"]))
    before = np.array(
        [[_mean(frame.values[rows]) for rows in regions.values()] for frame in inputs.frames()]
    )
    after = [fitted[:, rows].mean(axis=1) for rows in regions.values()]
    return SeriesViews(
        components, dict(zip(regions, zip(before.T, after, strict=True), strict=True))
    )


def _regions(inputs: Inputs, images: Floats, places: Floats) -> Iterator[tuple[str, Ints]]:
    """Titles and voxels: where the first components are high or low, and the local components."""
    grid = inputs.scan.grid
    voxels = np.argwhere(inputs.mask)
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
