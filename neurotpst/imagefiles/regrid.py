"""Choosing the grid and the header on which a stored spline is drawn."""

import math
from types import SimpleNamespace

import numpy as np
from nibabel.affines import from_matvec

from neurotpst.arrays import Floats
from neurotpst.errors import InputError
from neurotpst.imagefiles.layout import Layout
from neurotpst.imagefiles.scan import Scan, same_grid
from neurotpst.mesh.grid import Grid
from neurotpst.runtime import limits
from neurotpst.spline.spline import Spline
from neurotpst.spline.support import VoxelSupport

_SPACE_UNIT_BITS = 0b111


def choose_layout(spline: Spline, voxel_size: float | None, like: Scan | None) -> Layout:
    """The fitted image's own layout, or that with voxels of `voxel_size` mm, or that of `like`."""
    n_frames = math.prod(spline.coefficients.shape[1:])
    stored_layout = None if spline.support is None else _own_layout(spline.support)
    if like is not None:
        layout = _with_timing(like.layout, stored_layout)
    elif stored_layout is not None:
        layout = stored_layout if voxel_size is None else _resized(stored_layout, voxel_size)
    elif voxel_size is not None:
        layout = _around(spline.mesh.vertices, voxel_size)
    else:
        raise InputError(
            "The spline was fitted to points, so it has no grid. Give --voxel-size or --like."
        )
    if like is None and math.prod(layout.shape[3:]) == n_frames:
        return layout
    return layout.with_frames(n_frames if n_frames > 1 else None)


def _own_layout(support: VoxelSupport) -> Layout:
    if support.header is None:
        return _plain(support.grid)
    layout = Layout.from_bytes(support.header)
    if not same_grid(layout.grid, support.grid):
        raise InputError("The stored image header is damaged: it is not that of the stored grid.")
    return layout


def _plain(grid: Grid) -> Layout:
    return Layout.of(SimpleNamespace(header=None, affine=grid.affine), grid.shape)


def _with_timing(space: Layout, time: Layout | None) -> Layout:
    """The grid of one image, with the repetition time of the other."""
    layout = Layout.from_bytes(space.to_bytes())
    if time is not None:
        header = layout.header
        header["pixdim"][4] = time.header["pixdim"][4]
        header["toffset"] = time.header["toffset"]
        space_unit = int(header["xyzt_units"]) & _SPACE_UNIT_BITS
        header["xyzt_units"] = space_unit | int(time.header["xyzt_units"]) & ~_SPACE_UNIT_BITS
    return layout


def _resized(layout: Layout, voxel_size: float) -> Layout:
    """The same field of view, centre, orientation and spaces, with other voxels."""
    old = np.array(layout.stored_grid.shape)
    scale = voxel_size / layout.stored_grid.voxel_size
    shape = _shape(old / scale, voxel_size)
    to_old = from_matvec(np.diag(scale), (old - 1 - scale * (np.array(shape) - 1)) / 2)
    resized = _plain(Grid(shape, layout.affine @ to_old)).with_frames(None)
    header = resized.header
    header["xyzt_units"] = layout.header["xyzt_units"]
    qform, code = layout.header.get_qform(coded=True)
    if code:
        header.set_qform(qform @ to_old, int(code))
    if code or layout.header["sform_code"]:
        header["sform_code"] = layout.header["sform_code"]
    return _with_timing(resized, layout)


def _around(vertices: Floats, voxel_size: float) -> Layout:
    low = vertices.min(axis=0)
    high = vertices.max(axis=0)
    shape = _shape((high - low) / voxel_size, voxel_size)
    first = (low + high - voxel_size * (np.array(shape) - 1)) / 2
    return _plain(Grid(shape, from_matvec(voxel_size * np.eye(3), first)))


def _shape(lengths: Floats, voxel_size: float) -> tuple[int, ...]:
    """Whole voxels that span `lengths`. A float32 header's rounding adds none."""
    whole = np.maximum(np.ceil(lengths - 1e-3), 1)
    if whole.prod() > limits.MAX_GRID_VOXELS:
        raise InputError(
            f"Voxels of {voxel_size:g} mm would make a grid of {whole.prod():.3g}, and the limit "
            f"is {limits.MAX_GRID_VOXELS:,}. Choose a larger --voxel-size."
        )
    return tuple(int(length) for length in whole)
