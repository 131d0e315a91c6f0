"""The arrays that a report shows."""

from itertools import islice
from typing import Any

import numpy as np

from neurotpst.arrays import Bools, Floats
from neurotpst.image.inputs import Inputs
from neurotpst.image.series_views import series_views
from neurotpst.mesh.filters import local_mean
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.lattice import lattice_mesh
from neurotpst.meshers.meshed_mask import FINEST
from neurotpst.report.metrics import log10_se
from neurotpst.report.run import Views
from neurotpst.report.slices import Planes


def views_of(
    inputs: Inputs, maps: dict[str, Floats], mesh: Mesh | None, sidecar: dict[str, Any]
) -> Views:
    """The brightest frame, as read anew from the input, which alone knows the mask's outside.

    Without a `mesh`, it is the finest lattice.
    """
    mesh = mesh or _lattice_around_the_cut(inputs)
    means = maps["fit"].mean(axis=1, dtype=np.float64)
    frame, grid = int(means.argmax()), inputs.scan.grid

    def in_mask(values: Floats) -> Floats:
        volume = np.full(grid.shape, np.nan)
        volume[inputs.mask] = values
        return volume

    return Views(
        frame=frame,
        means=means.tolist(),
        input=next(islice(inputs.scan.frames(), frame, None)),
        fit=in_mask(maps["fit"][frame]),
        log_se=in_mask(log10_se(maps["se"][frame])) if "se" in maps else None,
        widths=in_mask(_calm(maps["widths"], inputs.mask)) if "widths" in maps else None,
        guide=in_mask(maps["guide"][frame]) if "guide" in maps else None,
        mask=inputs.mask,
        voxel_size=grid.voxel_size,
        vertices=grid.to_indices(mesh.vertices),
        tetrahedra=mesh.tetrahedra,
        series=series_views(inputs, maps, sidecar["series"]) if "components" in maps else None,
    )


def _lattice_around_the_cut(inputs: Inputs) -> Mesh:
    mask, grid = inputs.mask, inputs.scan.grid
    is_near = abs(np.arange(mask.shape[2]) - Planes.through(mask, grid.voxel_size).centre[2]) <= 2
    return lattice_mesh(mask & is_near, grid, FINEST.steps, np.argwhere(mask).min(axis=0))[0]


def _calm(widths: Floats, mask: Bools) -> Floats:
    """A fit feels the stiffness of a neighbourhood, so its changes from voxel to voxel mislead."""
    volume = np.zeros(mask.shape, np.float32)
    volume[mask] = widths
    return np.asarray(local_mean(volume, mask, 0.7)[mask])
