"""The arrays that a report shows."""

from itertools import islice
from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.image.inputs import Inputs
from neurotpst.image.series_views import series_views
from neurotpst.mesh.mesh import Mesh
from neurotpst.report.metrics import log10_se
from neurotpst.report.run import Views


def views_of(inputs: Inputs, maps: dict[str, Floats], mesh: Mesh, sidecar: dict[str, Any]) -> Views:
    """The brightest frame, as read anew from the input, which alone knows the mask's outside."""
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
        widths=in_mask(maps["widths"]) if "widths" in maps else None,
        guide=in_mask(maps["guide"][frame]) if "guide" in maps else None,
        mask=inputs.mask,
        voxel_size=grid.voxel_size,
        vertices=grid.to_indices(mesh.vertices),
        tetrahedra=mesh.tetrahedra,
        series=series_views(inputs, maps, sidecar["series"]) if "components" in maps else None,
    )
