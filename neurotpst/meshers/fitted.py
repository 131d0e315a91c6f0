"""Meshes that follow a mask's shape: a simplified surface, filled by TetGen."""

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import InputError
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.fill import FillError, check_installed, fill
from neurotpst.meshers.sizes import miss
from neurotpst.meshers.surface import Simplifier, Surface, guard_indices, outer_voxels
from neurotpst.runtime.messages import note, progress

# A regular tetrahedron's volume over its edge cubed.
REGULAR_VOLUME = 1 / (6 * np.sqrt(2))
# Radii, in voxels, of the gaps and tunnels to close when a mask is too intricate for the count.
_CLOSINGS = (0.0, 1.5, 3.0, 6.0)
# Even the plainest shape takes about this many, so closing gaps would not help.
_FEWEST_TETRAHEDRA = 40
# A slot in a cloud is worth this many, since closing it would mix what lies on its two sides.
_FEWEST_WITH_A_SLOT = 800


def fitted_mesh(
    mask: Bools,
    grid: Grid,
    mesher: str,
    *,
    cell_size: float | None = None,
    n_tetrahedra: int | None = None,
    points: Floats | None = None,
    voids: Floats | None = None,
) -> Mesh:
    """Mesh a mask with edges of about `cell_size` mm, or with about `n_tetrahedra`.

    The mesh covers every voxel's centre, and any (n, 3) `points` that lie among those centres.
    It leaves out any (m, 3) `voids` that lie outside the mask, unless gaps have to be closed.
    """
    check_installed(mesher)
    # TetGen's tolerances suit coordinates near 1, so the work is done in voxels of volume 1.
    unit = grid.voxel_volume ** (1 / 3)
    mask, local, origin = _cropped(mask, grid, unit)
    held, avoided = (
        np.empty((0, 3)) if p is None else (p - origin) / unit for p in (points, voids)
    )
    volume = float(mask.sum()) / (n_tetrahedra or 1)
    edge = cell_size / unit if cell_size else (volume / REGULAR_VOLUME) ** (1 / 3)
    mesh = _simplest_needed(mask, local, held, avoided, mesher, edge, n_tetrahedra)
    return Mesh.unchecked(mesh.vertices * unit + origin, mesh.tetrahedra)


def _cropped(mask: Bools, grid: Grid, unit: float) -> tuple[Bools, Grid, Floats]:
    """The mask's box with room to close gaps, its grid in `unit`s, and its corner in the world."""
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    room = int(_CLOSINGS[-1]) + 1
    cropped = np.pad(mask[box], room)
    affine = np.eye(4)
    affine[:3, :3] = grid.affine[:3, :3] / unit
    corner = grid.to_world(np.array([[side.start - room for side in box]]))[0]
    return cropped, Grid(cropped.shape, affine), corner


def _simplest_needed(
    mask: Bools,
    grid: Grid,
    points: Floats,
    voids: Floats,
    mesher: str,
    edge: float,
    count: int | None,
) -> Mesh:
    """Mesh the mask as it is; close ever wider gaps only if that fails or far exceeds `count`."""
    covered = np.vstack([grid.to_world(np.argwhere(mask)), points])
    near_outside = outer_voxels(mask)[tuple(np.rint(grid.to_indices(points)).astype(int).T)]
    guards = np.vstack([grid.to_world(guard_indices(mask)), points[near_outside]])
    made: list[tuple[float, Mesh]] = []
    failure = None
    # A cloud's solid is pitted by chance, and the narrowest of its tunnels mean nothing. One that
    # had a slot cut is rid of them already.
    closings = _CLOSINGS[1:] if len(points) and not len(voids) else _CLOSINGS
    for radius in closings:
        solid = _without_small_cavities(closed(mask, radius), edge**3)
        simplifier = Simplifier(solid, grid, guards if radius else np.vstack([guards, voids]))
        try:
            mesh = _sized(simplifier, covered, mesher, edge, count, float(solid.sum()))
        except FillError as error:
            failure = error
            continue
        # A gap is worth more than a few tetrahedra: closing it must save a good share of them.
        if not made or len(mesh.tetrahedra) < 0.8 * len(made[-1][1].tetrahedra):
            made.append((radius, mesh))
        fewest = _FEWEST_WITH_A_SLOT if len(voids) else _FEWEST_TETRAHEDRA
        if count is None or len(mesh.tetrahedra) <= 1.5 * max(count, fewest):
            break
    if not made:
        raise InputError(f"No mesh could be made: {failure}. Try another size, or another mesher.")
    radius, mesh = made[-1]
    if radius > closings[0]:
        note("The shape is too intricate for a mesh of this size, so its narrow gaps were closed.")
    return mesh


def closed(mask: Bools, radius: float) -> Bools:
    """Grown by `radius` voxels and shrunk by less, so that near parts stay joined."""
    if not radius:
        return mask
    grown = ndimage.distance_transform_edt(~mask) <= radius
    return np.asarray(mask | (ndimage.distance_transform_edt(grown) > 0.7 * radius))


def _without_small_cavities(mask: Bools, least_voxels: float) -> Bools:
    """A cavity smaller than a cell would cost many small tetrahedra, and separate nothing."""
    labels, _ = ndimage.label(~mask)
    small = np.bincount(labels.ravel()) < least_voxels
    small[labels[0, 0, 0]] = False
    return np.asarray(mask | small[labels])


def _sized(
    simplifier: Simplifier,
    covered: Floats,
    mesher: str,
    edge: float,
    count: int | None,
    volume: float,
) -> Mesh:
    """Adjust the length of the edges until the mesh has about `count` tetrahedra."""
    tried: list[Mesh] = []
    for _ in range(5):
        progress("Meshing")
        surface = simplifier.surface(edge)
        # Every face has a tetrahedron behind it, so too many faces need not be tried.
        if count and not tried and (excess := len(surface.faces) / (count / 1.3)) > 1:
            edge *= np.sqrt(excess)
            surface = simplifier.surface(edge)
        mesh = _covering(surface, covered, mesher, edge, volume)
        tried.append(mesh)
        if count is None:
            return mesh
        is_coarsest = len(mesh.tetrahedra) > count and surface.mean_edge < edge / 1.5
        if is_coarsest or miss(len(mesh.tetrahedra), count) < 0.1:
            break
        edge *= np.clip((len(mesh.tetrahedra) / count) ** 0.37, 0.6, 1.5)
    return min(tried, key=lambda mesh: miss(len(mesh.tetrahedra), count or 1))


def _covering(surface: Surface, covered: Floats, mesher: str, edge: float, volume: float) -> Mesh:
    """Fill the surface, verify that it holds every point, and empty the cavities."""
    regular = REGULAR_VOLUME * edge**3
    mesh, regions = fill(surface, mesher, 2 * regular, volume / regular)
    owners = mesh.locate(covered).tetrahedra
    if (owners < 0).any():
        raise FillError(f"TetGen's mesh left out {(owners < 0).sum():,} points")
    return mesh.subset(np.isin(regions, np.unique(regions[owners])))
