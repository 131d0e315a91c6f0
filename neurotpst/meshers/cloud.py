"""Meshing a cloud of points, which need not be convex."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from neurotpst.arrays import Bools, Floats
from neurotpst.errors import InputError
from neurotpst.mesh.checks import checked_points
from neurotpst.mesh.filters import blur
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.mesh import Mesh
from neurotpst.meshers.fitted import closed, fitted_mesh
from neurotpst.meshers.sizes import DEFAULT_TETRAHEDRA, checked_count, warn_if_far
from neurotpst.meshers.slots import find_slots

# The ball's radius in spacings of the points. Among random points, one such ball in 3,600 is empty.
_BALL_RADIUS = 1.25
_VOXELS_PER_RADIUS = 3
_MOST_VOXELS = 4_000_000
# In voxels: the room for closing, and how far from the solid the middle of a slot lies at least.
_ROOM = 2
_VOID_DEPTH = 1.9
# The middle of a slot is where this share of the voxels around lie in it.
_MIDDLE = 0.8


def mesh_from_points(points: ArrayLike, n_tetrahedra: int = DEFAULT_TETRAHEDRA) -> Mesh:
    """Mesh the solid that (n, 3) `points` fill, with about `n_tetrahedra`, covering every point.

    The solid is whatever a ball cannot reach from outside without touching a point. The ball's
    size follows the spacing of the points, and a flat gap is cut open if it is about one and a
    half spacings wide. Needs the ``mesh`` extra.
    """
    count = checked_count(n_tetrahedra)
    cloud = _checked(points)
    mask, grid = _solid(cloud, most_parts=max(5, count // 30))
    # The spacing that the ball was sized for, which is never under the points' own.
    spacing = grid.voxel_size[0] * _VOXELS_PER_RADIUS / _BALL_RADIUS
    solid = closed(np.pad(mask, _ROOM), 1.5)[(slice(_ROOM, -_ROOM),) * 3]
    voids = None
    slots = find_slots(cloud, solid, grid, spacing)
    if slots.any() and _is_bridged(solid, cut := _cut(solid, slots, cloud, grid), slots):
        mask = cut
        # Simplifying the surface would otherwise fill a slot up from its far end.
        is_deep = ndimage.distance_transform_edt(~mask) > _VOID_DEPTH
        voids = grid.to_world(np.argwhere(slots & is_deep))
    mesh = fitted_mesh(mask, grid, "surface", n_tetrahedra=count, points=cloud, voids=voids)
    warn_if_far(len(mesh.tetrahedra), count)
    return mesh


def _checked(points: ArrayLike) -> Floats:
    """The distinct points, sorted, so that the order of the rows does not matter."""
    cloud = checked_points(points)
    if not (np.abs(cloud) < 1e50).all():
        raise InputError("Some coordinates are NaN, infinite or beyond 1e50. Remove those points.")
    cloud = np.unique(cloud, axis=0)
    if len(cloud) < 4:
        raise InputError(f"A mesh needs at least 4 distinct points, and there are {len(cloud)}.")
    spread = np.linalg.svd(cloud - cloud.mean(axis=0), compute_uv=False)
    if spread[2] <= 1e-6 * spread[0]:
        raise InputError(
            "The points lie in one plane, so they enclose no volume. Check that x, y and z are "
            "the right columns, and in the same unit."
        )
    return cloud


def _solid(cloud: Floats, most_parts: int) -> tuple[Bools, Grid]:
    """Roll the smallest ball that falls neither between slices nor among the outermost points."""
    spacing = _spacing(cloud)
    extent = np.ptp(cloud, axis=0)
    radius = _BALL_RADIUS * spacing
    while np.prod(extent / radius + 3) * _VOXELS_PER_RADIUS**3 > _MOST_VOXELS:
        radius *= 1.1
    while True:
        mask, grid, core_volume = _unreached(cloud, radius)
        is_solid = core_volume > 0.3 * len(cloud) * spacing**3
        if (is_solid and ndimage.label(mask)[1] <= most_parts) or radius > extent.max() / 4:
            return mask, grid
        radius *= 1.3


def _spacing(cloud: Floats) -> float:
    """The edge of the cube that a typical point has to itself."""
    from scipy.spatial import KDTree

    k = min(16, len(cloud) - 1)
    sample = np.random.default_rng(0).permutation(len(cloud))[:5000]
    distances, _ = KDTree(cloud).query(cloud[sample], k=[k + 1])
    return float(np.median(distances) * (4 / 3 * np.pi / k) ** (1 / 3))


def _unreached(cloud: Floats, radius: float) -> tuple[Bools, Grid, float]:
    """The voxels that a ball cannot reach or that surround a point, and the former's volume."""
    from scipy.spatial import KDTree

    step = radius / _VOXELS_PER_RADIUS
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = cloud.min(axis=0) - radius - 1.5 * step
    shape = tuple(int(side) for side in (np.ptp(cloud, axis=0) + 2 * radius) / step + 5)
    grid = Grid(shape, affine)
    centres = grid.to_world(np.indices(shape).reshape(3, -1).T)
    distances, _ = KDTree(cloud).query(centres, distance_upper_bound=radius)
    blocked = ndimage.binary_fill_holes(np.isfinite(distances).reshape(shape))
    mask = ndimage.distance_transform_edt(blocked) > _VOXELS_PER_RADIUS
    core_volume = np.count_nonzero(mask) * grid.voxel_volume
    return mask | _around(cloud, grid), grid, core_volume


def _around(cloud: Floats, grid: Grid) -> Bools:
    """The eight voxels around each point."""
    cells = np.floor(grid.to_indices(cloud)).astype(int)
    mask = np.zeros(grid.shape, bool)
    for corner in product((0, 1), repeat=3):
        mask[tuple((cells + corner).T)] = True
    return mask


def _is_bridged(solid: Bools, cut: Bools, slots: Bools) -> bool:
    """Whether the `solid` fills much of the `slots`, or has handles that the `cut` one lacks."""
    from skimage.measure import euler_number

    filled = solid[blur(slots, 1.0) > _MIDDLE]
    has_handles = euler_number(solid, 3) < euler_number(cut, 3)
    return bool(filled.sum() > 0.1 * len(filled) or (filled.any() and has_handles))


def _cut(mask: Bools, slots: Bools, cloud: Floats, grid: Grid) -> Bools:
    """Take out the `slots`, as far as the points allow."""
    kept = _around(cloud, grid)
    depth = blur(slots, 1.0)
    cut = mask & (depth < 0.6) | kept
    # The cut leaves tunnels between the outermost points, and each would cost tetrahedra.
    cut = (blur(cut, 0.8) > 0.45) & (cut | (depth < _MIDDLE)) | kept
    # Its walls lie a little beyond the outermost points, so they are given what the slot spares.
    cut |= ndimage.binary_dilation(cut) & (depth < 0.3) & (blur(slots, 3.0) > 0.02)
    # Crumbs that hold no point would be parts of the mesh with no data.
    numbers = ndimage.label(cut)[0]
    return np.asarray(np.isin(numbers, numbers[kept]))
