"""Small movements, which no component can afford and which are nowhere local.

A frame that moved a little differs from its fit by the fit's gradient times the displacement.
Twelve numbers describe an affine displacement, so keeping it lets in almost no noise.
"""

import numpy as np

from neurotpst.arrays import Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.chance import chance_squares
from neurotpst.volume.series.cells import row_blocks
from neurotpst.volume.series.residual.additions import Additions
from neurotpst.volume.series.stack import N_LEADING

_PARAMETERS = 12


def movements(
    residual: Floats, images: Floats, courses: Floats, voxels: Voxels, noise_power: Floats
) -> tuple[Additions, int]:
    """Take them out of the (n, frames) `residual` of (n, k) `images` times (frames, k) `courses`.

    `noise_power` (n,) is the noise's power at low frequencies. Also counts the frames that moved.
    """
    images = images[:, :N_LEADING]
    courses = courses[:, :N_LEADING]
    slopes = np.stack([_gradient(image, voxels) for image in images.T], axis=1)
    positions = np.argwhere(voxels.mask).astype(np.float32)
    positions = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1)
    affine = np.column_stack([np.ones(len(positions), np.float32), positions])
    n_features = _PARAMETERS * images.shape[1]
    weights = (1 / noise_power).astype(np.float32)
    blocks = list(row_blocks(np.broadcast_to(affine[:, :1], (len(affine), n_features))))

    def features(rows: slice) -> Floats:
        products = slopes[rows, :, :, None] * affine[rows, None, None, :]
        return np.asarray(products.reshape(-1, n_features))

    gram = np.zeros((n_features, n_features))
    moments = np.zeros((n_features, len(courses)))
    for rows in blocks:
        block = features(rows)
        weighted = block.T * weights[rows]
        gram += weighted @ block
        moments += weighted @ residual[rows]

    amounts = np.zeros_like(moments)
    for frame, course in enumerate(courses):
        of_frame = np.kron(course[:, None], np.eye(_PARAMETERS))
        moment = of_frame.T @ moments[:, frame]
        displacement = np.linalg.lstsq(of_frame.T @ gram @ of_frame, moment, rcond=1e-6)[0]
        if (score := displacement @ moment) > chance_squares(len(courses), _PARAMETERS):
            amounts[:, frame] = (1 - _PARAMETERS / score) * of_frame @ displacement
    n_moved = int(amounts.any(axis=0).sum())

    # Hundreds of frames move in the same few ways.
    ways = np.linalg.eigh(amounts.T @ gram @ amounts)[1][:, ::-1][:, : min(n_moved, _PARAMETERS)]
    moved = np.vstack([features(rows) @ (amounts @ ways).astype(np.float32) for rows in blocks])
    for rows in row_blocks(residual) if n_moved else ():
        residual[rows] -= moved[rows] @ ways.T
    return Additions.exact(moved, ways.T), n_moved


def _gradient(image: Floats, voxels: Voxels) -> Floats:
    """The (n, 3) slopes along the voxel axes, one-sided at the mask's edge."""
    volume = voxels.volume(image, np.nan)
    slopes = []
    for axis in range(3):
        steps = np.moveaxis(np.diff(volume, axis=axis, prepend=np.nan, append=np.nan), axis, 0)
        sides = np.array([np.moveaxis(s, 0, axis)[voxels.mask] for s in (steps[:-1], steps[1:])])
        slopes.append(np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1))
    return np.column_stack(slopes).astype(np.float32)
