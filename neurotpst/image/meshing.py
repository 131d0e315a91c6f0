"""Meshing a mask that is an image. The meshers are imported late: the default needs none."""

from typing import Literal

import numpy as np

from neurotpst.arrays import mean_volume
from neurotpst.image.inputs import Inputs
from neurotpst.imagefiles.scan import ImageLike
from neurotpst.masks.given import load_mask
from neurotpst.mesh.mesh import Mesh
from neurotpst.options import Settings
from neurotpst.runtime.messages import progress


def mesh_from_mask(
    mask_img: ImageLike,
    n_tetrahedra: int | None = None,
    *,
    cell_size: float | None = None,
    mesher: Literal["lattice", "surface", "iso2mesh"] = "lattice",
) -> Mesh:
    """A tetrahedral mesh, in world millimetres, that covers the centre of every mask voxel.

    Parameters
    ----------
    mask_img : path or nibabel image
    n_tetrahedra : int, optional
        About how many tetrahedra to make; 600 if no size is given.
    cell_size : float, optional
        The edge of a cell in mm, instead of `n_tetrahedra`.
    mesher : "lattice", "surface" or "iso2mesh"
        The last two follow the mask's shape, and need the ``mesh`` extra.

    Examples
    --------
    >>> import nibabel, numpy
    >>> mask = nibabel.Nifti1Image(numpy.ones((20, 20, 20), "uint8"), numpy.eye(4))
    >>> round(float(mesh_from_mask(mask, cell_size=6).volumes.max()))  # A sixth of a cell.
    36
    """
    from neurotpst.meshers.from_mask import mesh_voxels

    scan, mask = load_mask(mask_img)
    return mesh_voxels(
        mask, scan.grid, mesher=mesher, cell_size=cell_size, n_tetrahedra=n_tetrahedra
    )


def requested_mesh(inputs: Inputs, settings: Settings) -> Mesh | None:
    """Read or make the mesh that the resolved `settings` ask for; None if they leave it open."""
    degree, smoothness = settings.spline
    sizes = (settings.mesh, settings.cell_size, settings.n_tetrahedra)
    if (
        smoothness == "soft"
        and settings.mesher == "lattice"
        and all(size is None for size in sizes)
    ):
        return None
    from neurotpst.estimate.refine import refine
    from neurotpst.estimate.sample import Sample
    from neurotpst.mesh.files import read_mesh
    from neurotpst.meshers.from_mask import mesh_voxels

    progress("Meshing")
    if settings.mesh is not None:
        return read_mesh(settings.mesh)
    mask = inputs.mask
    grid = inputs.scan.grid
    mesher = settings.mesher or "lattice"

    def of_count(count: int | None) -> Mesh:
        return mesh_voxels(
            mask, grid, mesher=mesher, cell_size=settings.cell_size, n_tetrahedra=count
        )

    if not isinstance(settings.n_tetrahedra, str):
        return of_count(settings.n_tetrahedra)
    # A series is judged by its mean.
    mean = mean_volume(frame.values for frame in inputs.frames())
    sample = Sample.checked(grid.to_world(np.argwhere(mask)), mean, 1.0 * np.isfinite(mean))
    rng = np.random.default_rng(settings.random_state)
    return refine(of_count, sample, [degree], smoothness, rng).mesh
