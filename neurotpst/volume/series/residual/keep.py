"""Going through the residual for all that is not noise."""

from typing import Any

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.filters import FWHM_PER_SD
from neurotpst.noise.model import NARROWEST
from neurotpst.volume.amount.width import nominal_penalty
from neurotpst.volume.fitter import VolumeFitter
from neurotpst.volume.series.cells import row_blocks
from neurotpst.volume.series.components import Components
from neurotpst.volume.series.residual.additions import AddedSplines, Additions, as_splines
from neurotpst.volume.series.residual.faint import faint_components
from neurotpst.volume.series.residual.local import local_components
from neurotpst.volume.series.residual.movement import movements
from neurotpst.volume.series.residual.noise import ResidualNoise

_MOST_PLACES_LISTED = 20


def kept_from_residual(
    components: Components, images: Floats, fitter: VolumeFitter
) -> tuple[AddedSplines | None, dict[str, Any]]:
    """The splines to add to the (n, k) fitted `images`, and their entries in the sidecar.

    The stack's values are overwritten, which saves a copy of the series.
    """
    stack, cells, levels = components.stack, components.cells, components.levels
    voxels, recipe, courses = fitter.meshed, fitter.recipe, components.courses
    residual, strong = stack.values, courses.strong.astype(np.float32)
    for rows in row_blocks(residual):
        block = residual[rows]
        # What smoothing took from a component is searched too, unless a plain filter was asked for.
        block -= (images[rows] if recipe.adaptive else block @ strong) @ strong.T
        block[stack.missing[rows]] = 0

    noise = ResidualNoise.of(residual, levels.shared[cells.of_voxel], levels.widths)
    moved, n_moved = movements(residual, images, strong, voxels, noise.grain * noise.sd**2)
    faint = [faint_components(residual, courses, voxels)] if courses.faint.size else []
    local, centres = local_components(residual, voxels, cells, levels, noise)
    record = {
        "n_faint_components": courses.faint.shape[1],
        "n_displaced_frames": n_moved,
        "n_local_components": len(centres),
        "local_centres_mm": voxels.grid.to_world(centres[:_MOST_PLACES_LISTED]).round(1),
    }
    additions = Additions.joined([moved, *faint, *local])
    if not additions.sizes.any():
        return None, record
    # What is kept is smooth already, and its splines only have to follow it.
    light = nominal_penalty(FWHM_PER_SD * NARROWEST * voxels.voxel_edge, voxels.voxel_edge)
    penalty = light if isinstance(recipe.penalty, str) else recipe.penalty
    return as_splines(additions, fitter.smoother.system(stack.observed), penalty), record
