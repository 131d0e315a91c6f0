"""Keeping a place's measured curve: each frame's residual is regressed on the place's image.

Components describe what is common, so they bias the curve of whatever is not. Three kinds of place
get theirs back: the user's labels, voxels that are unlike all tissues, and what a search finds.
"""

from typing import Any

import numpy as np
from scipy import ndimage, sparse

from neurotpst.arrays import Bools, Floats, sampled
from neurotpst.mesh.voxels import Voxels
from neurotpst.noise.chance import chance_squares
from neurotpst.volume.series.residual.additions import Additions
from neurotpst.volume.series.residual.noise import ResidualNoise

# The tissues are described without this share of the voxels, the least typical.
_TRIMMED = 0.03
_TRIMMING_ROUNDS = 4


def measured_curves(
    residual: Floats,
    missing: Bools,
    places: Any,
    voxels: Voxels,
    noise: ResidualNoise,
) -> Additions:
    """Take the curves of sparse (n, k) `places`, which do not overlap, out of the `residual`.

    That is (n, frames), and 0 where `missing`.
    """
    rows = np.flatnonzero(np.diff(places.indptr))
    in_block = places[rows]
    squares = places.power(2)
    energies = squares.sum(axis=0) + 1e-30
    observed = energies[:, None] - squares[rows].T @ missing[rows]
    courses = in_block.T @ residual[rows] / np.maximum(observed, 1e-3 * energies[:, None])
    spread = voxels.blurred(places.sum(axis=1) * noise.sd, noise.widths) ** 2 * noise.grain
    course_noise = (places != 0).T @ spread / energies**2
    residual[rows] -= (in_block @ courses.astype(np.float32)) * ~missing[rows]
    return Additions(places, courses, sparse.csr_array(places.shape), course_noise)


def labelled_places(voxels: Voxels) -> Any:
    """The sparse (n, regions) indicators of the regions."""
    columns = np.arange(voxels.count), voxels.regions[voxels.mask] - 1
    return sparse.csr_array((np.ones(voxels.count, np.float32), columns))


def atypical_places(images: Floats, voxels: Voxels) -> Any:
    """Sparse (n, k) clusters of voxels whose curves are unlike any tissue's, as a vessel's is.

    A voxel's weight is its Mahalanobis distance in the (n, components) `images`, beyond chance.
    """
    typical = sample = sampled(images).astype(float)
    for _ in range(_TRIMMING_ROUNDS):
        distances = _distances(sample, typical)
        typical = sample[distances <= np.quantile(distances, 1 - _TRIMMED)]
    excess = _distances(images, typical) - np.sqrt(chance_squares(*images.shape))
    clusters, count = ndimage.label(voxels.volume(excess > 0))
    rows = np.flatnonzero(excess > 0)
    entries = excess[rows], (rows, clusters[voxels.mask][rows] - 1)
    return sparse.csr_array(entries, (voxels.count, count))


def _distances(points: Floats, typical: Floats) -> Floats:
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(typical.T, bias=True)))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-6 * variances.max() + 1e-30))
    return np.asarray(np.linalg.norm((points - typical.mean(axis=0)) @ whitening, axis=1))
