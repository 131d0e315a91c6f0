"""What the correction for partial volume reads: the labels as fractions, and the scan near them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats
from neurotpst.image.atlas import NamedAtlas
from neurotpst.image.reading import Reader
from neurotpst.masks.segmentation import Segmentation
from neurotpst.mesh.fractions import label_fractions
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import Voxels, bounding_box
from neurotpst.noise.outliers import despiked
from neurotpst.volume.stages.partial_volume.tissues import Tissues

# Uptake farther than this from the mask does not spill into it, in any human scanner.
_MARGIN_MM = 32.0


def tissues_of(
    reader: Reader,
    gaps: Bools,
    mask: Bools,
    segmentation: Segmentation,
    fwhm: Floats,
    named: NamedAtlas | None = None,
) -> Tissues:
    """Cut the box around the `mask` out of the scan and its `segmentation`.

    The scan has no data in the `gaps`, and a blur of (3,) `fwhm` mm. The regions of any atlas are
    `named`.
    """
    grid = reader.scan.grid
    of_mask = bounding_box(mask)
    margins = np.ceil(_MARGIN_MM / grid.voxel_size).astype(int)
    box = tuple(
        slice(max(s.start - m, 0), s.stop + m) for s, m in zip(of_mask, margins, strict=True)
    )
    in_box = np.zeros(mask.shape, bool)
    in_box[box] = True
    overlap = None
    if named:
        rows = np.searchsorted(named.segmentation.labels, list(filter(None, named.labels)))
        overlap = _overlap(named.segmentation, segmentation)[rows]
    of_box = grid.cropped(box)
    return Tissues(
        of_box,
        np.ascontiguousarray(mask[box]),
        segmentation.fractions[in_box.ravel()],
        _stream(reader, in_box, of_box, gaps[in_box]),
        overlap,
        fwhm,
    )


def _stream(
    reader: Reader, in_box: Bools, of_box: Grid, is_gap: Bools
) -> Callable[[], Iterator[Floats]]:
    """One wild voxel would spill into every region near it, so none counts."""
    voxels = Voxels(of_box, np.ones(of_box.shape, np.int32))

    def read() -> Iterator[Floats]:
        for frame in reader.of_values.frames(in_box):
            yield despiked(voxels, np.where(is_gap, np.nan, frame.values))

    if reader.scan.is_series:
        return read
    held = list(read())
    return lambda: iter(held)


def _overlap(atlas: Segmentation, segmentation: Segmentation) -> Any:
    """Return the CSR counts of the `atlas`'s voxels with each of its labels and of the other's."""
    if atlas is segmentation:
        return sparse.eye_array(len(atlas.labels), format="csr")
    shares = label_fractions(segmentation.numbers, segmentation.grid, atlas.grid)
    voxels = np.flatnonzero(atlas.numbers)
    shape = len(atlas.labels), atlas.numbers.size
    return (
        sparse.csr_array((np.ones(len(voxels)), (atlas.numbers.take(voxels), voxels)), shape)
        @ shares
    )
