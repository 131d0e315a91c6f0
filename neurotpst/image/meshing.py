"""Meshing a mask that is an image."""

from typing import Literal

from neurotpst.imagefiles.masks import load_mask
from neurotpst.imagefiles.scan import ImageLike
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.from_mask import mesh_voxels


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
    scan, mask = load_mask(mask_img)
    return mesh_voxels(
        mask, scan.grid, mesher=mesher, cell_size=cell_size, n_tetrahedra=n_tetrahedra
    )
