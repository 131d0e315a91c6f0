"""The mesh that the settings of `denoise` ask for."""

import numpy as np

from neurotpst.arrays import mean_volume
from neurotpst.image.inputs import Inputs
from neurotpst.mesh.mesh import Mesh
from neurotpst.mesh.voxels import voxels_of
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.options import Settings
from neurotpst.runtime.messages import progress


def meshed_mask_of(inputs: Inputs, settings: Settings) -> MeshedMask:
    """The mask, laid in its mesh. `settings` are resolved."""
    progress("Meshing")
    is_soft = settings.smoothness == "soft"
    sizes = settings.mesh, settings.cell_size, settings.n_tetrahedra
    is_default = is_soft and settings.mesher == "lattice" and all(size is None for size in sizes)
    mesh = None if is_default else _mesh(inputs, settings)
    return MeshedMask.of(voxels_of(inputs.mask, inputs.labels, inputs.scan.grid), mesh, is_soft)


def _mesh(inputs: Inputs, settings: Settings) -> Mesh:
    # Imported late: the default lattice needs none of this.
    from neurotpst.estimate.refine import refine
    from neurotpst.estimate.sample import Sample
    from neurotpst.mesh.files import read_mesh
    from neurotpst.meshers.from_mask import mesh_voxels

    if settings.mesh is not None:
        return read_mesh(settings.mesh)
    mask, grid = inputs.mask, inputs.scan.grid

    def of_count(count: int | None) -> Mesh:
        mesher = settings.mesher or "lattice"
        return mesh_voxels(
            mask, grid, mesher=mesher, cell_size=settings.cell_size, n_tetrahedra=count
        )

    if not isinstance(settings.n_tetrahedra, str):
        return of_count(settings.n_tetrahedra)

    degree, smoothness = settings.spline
    # A series is judged by its mean.
    mean = mean_volume(frame.values for frame in inputs.frames())
    sample = Sample.checked(grid.to_world(np.argwhere(mask)), mean, 1.0 * np.isfinite(mean))
    rng = np.random.default_rng(settings.random_state)
    return refine(of_count, sample, [degree], smoothness, rng).mesh
