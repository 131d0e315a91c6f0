"""What is rare: small places with time courses of their own, kept from the components' residual.

A component must earn its place over the whole mask, which a focus of a millilitre cannot do. Each
place that the search finds becomes a local component: one time course times one small image.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats
from neurotpst.mesh.voxels import Voxels
from neurotpst.volume.series.residual.additions import Additions
from neurotpst.volume.series.residual.curves import measured_curves
from neurotpst.volume.series.residual.noise import ResidualNoise
from neurotpst.volume.series.residual.search import Search

_MOST_ROUNDS = 3
# In SDs of a place: how far its image may reach, and by how much that image is blurred.
_REACH = 4.0
_BLUR = 0.45
# An image is kept where it stands this many SDs above its own noise.
_FLOOR = 2.0


def local_components(
    residual: Floats, missing: Bools, voxels: Voxels, search: Search, noise: ResidualNoise
) -> tuple[list[Additions], Floats]:
    """Take them out of the whitened (n, frames) `residual`.

    They come in groups of one scale, and with all their (k, 3) centres in voxels, largest first.
    """
    found: list[Additions] = []
    centres = np.empty((0, 3))
    sizes = np.empty(0)
    # One place may need more than one time course.
    for _ in range(_MOST_ROUNDS):
        places = search.places(residual)
        groups = [_taken(residual, missing, voxels, *place, noise) for place in places]
        if not any(group.sizes.any() for group in groups):
            break
        found += groups
        centres = np.vstack([centres, *(where for where, _ in places)])
        sizes = np.concatenate([sizes, *(group.sizes for group in groups)])
    return found, centres[np.argsort(-sizes)[: np.count_nonzero(sizes)]]


def _taken(
    residual: Floats,
    missing: Bools,
    voxels: Voxels,
    centres: Floats,
    sd: float,
    noise: ResidualNoise,
) -> Additions:
    """Fit one local component to the voxels nearest each of the `centres`, and subtract it."""
    # Imported late: it brings in all of SciPy's linear algebra.
    from scipy.spatial import KDTree

    size = voxels.grid.voxel_size
    # No detail is finer than the noise's grain.
    sd = float(np.hypot(sd, np.mean(noise.widths * size)))
    distances, owners = KDTree(centres * size).query(
        np.argwhere(voxels.mask) * size, distance_upper_bound=_REACH * sd
    )
    rows = np.flatnonzero(np.isfinite(distances))
    distances = distances[rows] / sd
    owners = owners[rows]
    local = residual[rows]

    def as_columns(values: Floats) -> Any:
        return sparse.csr_array((values, (rows, owners)), (len(residual), len(centres)))

    def blurred(values: Floats, sds: Floats) -> Floats:
        everywhere = np.zeros(len(residual))
        everywhere[rows] = values
        return voxels.blurred(everywhere, sds)[rows]

    sds = _BLUR * sd / size
    weights = blurred(np.ones(len(rows)), sds)
    image_noise = noise.sd[rows] ** 2 * noise.share_left_by(sds)
    taper = np.clip(3 * (1 - distances / _REACH), 0, 1)
    image = np.exp(-(distances**2) / 2)
    for _ in range(2):
        courses = _unit_rows(as_columns(image)[rows].T @ local)
        smooth = blurred(np.einsum("ij,ij->i", local, courses[owners]), sds) / weights
        image = taper * np.maximum(smooth - _FLOOR**2 * image_noise / np.maximum(smooth, 1e-9), 0)

    kept = measured_curves(residual, missing, as_columns(image), voxels, noise)
    return replace(kept, image_noise=as_columns(image_noise * (image > 0)))


def _unit_rows(rows: Floats) -> Floats:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30))
