"""The arrays that a report shows."""

from itertools import islice
from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.image.inputs import Inputs
from neurotpst.image.series_views import series_views
from neurotpst.mesh.mesh import Mesh
from neurotpst.mesh.voxels import Voxels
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
    means, mask, grid = maps["fit"].mean(axis=1, dtype=np.float64), inputs.mask, inputs.scan.grid
    frame, planes = int(means.argmax()), Planes.through(mask, grid.voxel_size)
    if mesh is None:
        is_near = abs(np.arange(mask.shape[2]) - planes.centre[2]) <= 2
        mesh = lattice_mesh(mask & is_near, grid, FINEST.steps, np.argwhere(mask).min(axis=0))[0]
    voxels = Voxels(grid, mask.view(np.uint8))
    shown: dict[str, Floats] = {
        name: maps[name][frame] for name in ("fit", "se", "guide") if name in maps
    }
    if "se" in shown:
        shown["se"] = log10_se(shown["se"])
    if "widths" in maps:
        # A fit feels the stiffness of a neighbourhood, so its changes from voxel to voxel mislead.
        shown["widths"] = voxels.local_means(maps["widths"], 0.7)
    volumes = {name: voxels.volume(values, np.nan) for name, values in shown.items()}
    volumes["input"] = next(islice(inputs.scan.frames(), frame, None))
    series = series_views(inputs, maps, sidecar["series"]) if "components" in maps else None
    cut = grid.to_indices(mesh.vertices), mesh.tetrahedra
    return Views(frame, means.tolist(), volumes, mask, planes, cut, series)
