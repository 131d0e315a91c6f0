"""What a fit has left of the image: any structure that stands clear of the rest of the residual.

The residual is judged against its own spread, so the verdict holds however wrong the noise's
spectrum or overall level may be, and whatever the network made of the image.
"""

from dataclasses import dataclass
from math import erf

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats, Ints, rms, sampled, sds_holding
from neurotpst.mesh.filters import along_axes, blur, gaussian_matrix
from neurotpst.mesh.voxels import Voxels
from neurotpst.meshers.meshed_mask import MeshedMask
from neurotpst.noise.chance import CLEAR
from neurotpst.runtime.messages import warn
from neurotpst.volume.adaptive.view import nearest_points

# A repair costs a solve, so it takes more than a structure that is merely clear.
_WORTH_A_SOLVE = CLEAR + 1
# The voxels above this quantile of the widths are few, so their spread comes from their median.
_HEAVIEST = 0.97
# The SD of the first Gaussian that looks for structure, in voxels of the thinned grid. Each further
# one is twice as wide. A filter loses nothing much wider than this share of its FWHM.
_FINEST, _LOST_OF_FWHM = 0.9, 0.45
# A blob of SD σ voxels is kept nearly whole at a penalty of σ⁴ times this.
_KEEPING = 0.02
# A loss of this many noise SDs, over a blob, is worth a warning.
_WELL_ABOVE = 2.5


@dataclass(frozen=True, eq=False)
class Structure:
    """The `scores` of a residual through a Gaussian of `sd` mm, on a grid thinned by `strides`.

    `height` is that of the highest score, in the image's units.
    """

    scores: Floats
    sd: float
    strides: Ints
    height: float


def structures_in(
    voxels: Voxels, residual: Floats, level: Floats, fwhm: Floats | float, strides: Ints
) -> list[Structure]:
    """Those in an (n,) `residual` with noise of this (n,) `level`, that a filter has lost.

    Its `fwhm` is in mm. A steered fit has one for each voxel, and removes most noise where that is
    greatest. A structure must stand clear of that too.
    """
    if not (level.any() and residual.any()):
        return []
    size = float(np.abs(residual).max())
    volume = voxels.volume(residual / size * (level.mean() / level))
    thinned = tuple(slice(None, None, stride) for stride in strides)
    inside, edges = voxels.mask[thinned], voxels.grid.voxel_size
    heavy, least = np.zeros(0, int), CLEAR
    if isinstance(fwhm, np.ndarray):
        widths, fwhm = fwhm, float(np.quantile(sampled(fwhm), _HEAVIEST))
        heavy, least = np.flatnonzero(voxels.volume(widths >= fwhm)[thinned]), _WORTH_A_SOLVE
    found, sd = [], _FINEST * float(np.median(strides * edges))
    while True:
        filters = zip(volume.shape, sd / edges, thinned, strict=True)
        scores = np.abs(along_axes(volume, [gaussian_matrix(n, s)[rows] for n, s, rows in filters]))
        sample = sampled(scores[inside])
        # From the quantile at two SDs, since a residual's tails are heavier than a Gaussian's.
        spread = np.quantile(sample, erf(np.sqrt(2))) / 2 + 1e-9 if len(sample) else np.inf
        if len(heavy):
            spread = max(spread, np.median(scores.take(heavy)) / sds_holding(0.5))
        if (highest := scores.max()) > least * spread:
            found.append(Structure(scores / np.float32(spread), sd, strides, size * float(highest)))
        if (sd := 2 * sd) > _LOST_OF_FWHM * fwhm:
            return found


def relaxed(tensors: Floats, structures: list[Structure], voxels: MeshedMask) -> Floats:
    """The voxels' (n, 6) `tensors`, made smaller around the `structures`."""
    # A tetrahedron takes the mean of the tensors within a cell of it, where the largest rule.
    tensors, margin = tensors.copy(), 0.6 if voxels.by_differences else 2.6
    for found in structures:
        sds = found.sd / voxels.grid.voxel_size / found.strides
        clear = np.where(found.scores > CLEAR, found.scores, np.float32(0))
        peaks = ndimage.maximum_filter(clear, 2 * np.rint(sds + margin).astype(int) + 1)
        axes = zip(voxels.grid.shape, found.strides, strict=True)
        nearest = np.ix_(*(nearest_points(np.arange(n), n, stride) for n, stride in axes))
        nearness = np.minimum(1.5 * blur(peaks > 0, 0.7 * sds), 1)[nearest][voxels.mask]
        near = np.flatnonzero(nearness)
        squares = np.square(tensors[near, :3].mean(axis=1)) + 1e-18
        ceiling = _KEEPING * (found.sd / voxels.grid.voxel_size.min()) ** 4
        by_score = 1 / (1 + np.square(peaks[nearest][voxels.mask][near] / 3))
        tensors[near] *= (np.minimum(by_score, ceiling / squares) ** (nearness[near] / 2))[:, None]
    return tensors


def warn_of(left: list[Structure], voxels: Voxels, level: Floats, is_linear: bool) -> None:
    """Tell the user of the highest structure that was `left`, if it is well above the noise."""
    worst = max(left, key=lambda found: found.height, default=None)
    if worst is None or worst.height <= _WELL_ABOVE * rms(level):
        return
    index = np.unravel_index(worst.scores.argmax(), worst.scores.shape)
    place = ", ".join(f"{x:.0f}" for x in voxels.grid.to_world(worst.strides * index))
    said = f"A structure near ({place}) mm stands well above the noise, and was blurred."
    adapt, compare = "The default, adaptive fit keeps such detail.", "Compare it with the input."
    warn(f"{said} {adapt if is_linear else compare}")
