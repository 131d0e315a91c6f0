"""Going through the residual for all that is not noise."""

from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.volume.series.cells import row_blocks
from neurotpst.volume.series.components import Components
from neurotpst.volume.series.courses import kinetic_order
from neurotpst.volume.series.residual.additions import Additions
from neurotpst.volume.series.residual.curves import (
    atypical_places,
    labelled_places,
    measured_curves,
)
from neurotpst.volume.series.residual.faint import faint_components
from neurotpst.volume.series.residual.local import local_components
from neurotpst.volume.series.residual.movement import movements
from neurotpst.volume.series.residual.noise import ResidualNoise
from neurotpst.volume.series.residual.search import Search

_MOST_PLACES_LISTED = 20


def kept_from_residual(
    components: Components, images: Floats, voxels: Voxels, is_adaptive: bool
) -> tuple[Additions, dict[str, Any]]:
    """What to add to the (n, k) fitted `images`, and its entries in the sidecar.

    The stack's values are overwritten, which saves a copy of the series.
    """
    stack = components.stack
    cells = components.cells
    levels = components.levels
    residual = stack.values
    missing = stack.missing
    courses = components.courses.strong.astype(np.float32)
    for rows in row_blocks(residual):
        block = residual[rows]
        # What smoothing took from a component is searched too, unless a plain filter was asked for.
        block -= (images[rows] if is_adaptive else block @ courses) @ courses.T
        block[missing[rows]] = 0

    noise = ResidualNoise.of(residual, levels.shared[cells.of_voxel], levels.widths)
    moved, n_moved = movements(residual, images, courses, voxels, noise.grain * noise.sd**2)
    n_faint = components.courses.faint.shape[1]
    faint = [faint_components(residual, components.courses, voxels)] if n_faint else []
    search = Search(voxels, cells, levels, kinetic_order(courses))
    local, centres = local_components(residual, missing, voxels, search, noise)
    # The labels come last, so that nothing moves their means again.
    places = [atypical_places(images, voxels)]
    places += [labelled_places(voxels)] if voxels.regions.max() > 1 else []
    curves = [measured_curves(residual, missing, kind, voxels, noise) for kind in places]
    return Additions.joined([moved, *faint, *local, *curves]), {
        "n_faint_components": n_faint,
        "n_displaced_frames": n_moved,
        "n_local_components": len(centres),
        "local_centres_mm": voxels.grid.to_world(centres[:_MOST_PLACES_LISTED]).round(1),
    }
