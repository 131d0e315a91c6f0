"""What a fit has left of the image: any structure that stands clear of the rest of the residual.

The residual is judged against its own spread, so the verdict holds however wrong the noise's
spectrum or overall level may be.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from neurotpst.arrays import Floats, Ints
from neurotpst.mesh.filters import along_axes, blur, gaussian_matrix
from neurotpst.mesh.voxels import Voxels
from neurotpst.runtime.messages import warn

# In robust SDs. Among a few hundred thousand voxels, noise alone reaches about 4.5.
CLEAR = 5.5
# The SD of the first Gaussian that looks for structure, in voxels of the thinned grid. Each further
# one is twice as wide. A filter loses nothing much wider than this share of its FWHM.
_FINEST, LOST_OF_FWHM = 0.9, 0.45
_MOST_SAMPLES = 100_000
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

    def is_well_above(self, level: Floats) -> bool:
        """Whether its height is several times noise of this (n,) `level`."""
        return bool(self.height > _WELL_ABOVE * np.sqrt(np.mean(np.square(level))))

    def position(self, voxels: Voxels) -> Floats:
        """Where the highest score lies, in world millimetres."""
        index = np.unravel_index(self.scores.argmax(), self.scores.shape)
        return voxels.grid.to_world(np.array(index) * self.strides)


def structures_in(
    voxels: Voxels, residual: Floats, level: Floats, widest: float, strides: Ints, least: float
) -> list[Structure]:
    """Those that score `least` or more, in an (n,) `residual` with noise of this (n,) `level`.

    They are looked for up to an SD of `widest` mm.
    """
    if not (level.any() and residual.any()):
        return []
    size = float(np.abs(residual).max())
    volume = voxels.volume(residual / size * (level.mean() / level))
    thinned = tuple(slice(None, None, stride) for stride in strides)
    inside, edges = voxels.mask[thinned], voxels.grid.voxel_size
    found, sd = [], _FINEST * float(np.median(strides * edges))
    while True:
        filters = zip(volume.shape, sd / edges, thinned, strict=True)
        scores = np.abs(along_axes(volume, [gaussian_matrix(n, s)[rows] for n, s, rows in filters]))
        sample = scores[inside][:: 1 + scores.size // _MOST_SAMPLES]
        # From a high quantile, since a residual's tails are heavier than a Gaussian's.
        spread = np.quantile(sample, 0.9545) / 2 + 1e-9 if len(sample) else np.inf
        if (highest := scores.max()) > least * spread:
            found.append(Structure(scores / np.float32(spread), sd, strides, size * float(highest)))
        if (sd := 2 * sd) > widest:
            return found


def relaxed(tensors: Floats, structures: list[Structure], voxels: Voxels) -> Floats:
    """The voxels' (n, 6) `tensors`, made smaller around the `structures`."""
    sizes = np.maximum(tensors[:, :3].mean(axis=1), 1e-9)
    logs, positions = 2 * np.log(sizes), np.argwhere(voxels.mask)
    for found in structures:
        sds = found.sd / voxels.grid.voxel_size / found.strides
        peaks = np.where(found.scores > CLEAR, found.scores, 0)
        peaks = ndimage.maximum_filter(peaks, 2 * np.rint(sds + 0.6).astype(int) + 1)
        nearness = np.minimum(1.5 * blur(peaks > 0, 0.7 * sds), 1)
        nearest = (positions + found.strides // 2) // found.strides
        places = tuple(np.minimum(nearest, np.array(peaks.shape) - 1).T)
        ceiling = _KEEPING * (found.sd / voxels.grid.voxel_size.min()) ** 4
        lowered = np.minimum(logs - np.log1p(np.square(peaks[places] / 3)), np.log(ceiling))
        logs = logs + nearness[places] * (lowered - logs)
    return np.asarray(tensors * (np.exp(logs / 2) / sizes)[:, None], np.float32)


def warn_of(left: list[Structure], voxels: Voxels, level: Floats, is_linear: bool) -> None:
    """Tell the user of the highest structure that was `left`, if it is well above the noise."""
    worst = max(left, key=lambda found: found.height, default=None)
    if worst is None or not worst.is_well_above(level):
        return
    place = ", ".join(f"{x:.0f}" for x in worst.position(voxels))
    advice = (
        "The default, adaptive fit keeps such detail."
        if is_linear
        else "Compare it with the input."
    )
    warn(f"A structure near ({place}) mm stands well above the noise, and was blurred. {advice}")
