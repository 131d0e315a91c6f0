"""What the correction for partial volume reads: the labels as fractions, and the scan near them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from neurotpst.arrays import Bools, Floats
from neurotpst.image.inputs import Inputs
from neurotpst.masks.segmentation import Segmentation
from neurotpst.mesh.fractions import label_fractions
from neurotpst.mesh.grid import Grid
from neurotpst.mesh.voxels import bounding_box
from neurotpst.options import Settings
from neurotpst.volume.stages.partial_volume.tissues import Tissues

# Uptake farther than this from the mask does not spill into it, in any human scanner.
_MARGIN_MM = 32.0


def tissues_of(inputs: Inputs, settings: Settings) -> Tissues:
    """Cut the box around the mask out of the scan and its segmentation."""
    segmentation = inputs.segmentation
    assert segmentation
    grid = inputs.scan.grid
    mask = inputs.mask
    of_mask = bounding_box(mask)
    margins = np.ceil(_MARGIN_MM / grid.voxel_size).astype(int)
    box = tuple(
        slice(max(s.start - m, 0), s.stop + m) for s, m in zip(of_mask, margins, strict=True)
    )
    in_box = np.zeros(mask.shape, bool)
    in_box[box] = True
    affine = grid.affine.copy()
    affine[:3, 3] = grid.to_world(np.array([axis.start for axis in box]))
    overlap = None
    if named := inputs.atlas:
        rows = np.searchsorted(named.segmentation.labels, list(filter(None, named.labels)))
        overlap = _overlap(named.segmentation, segmentation)[rows]
    return Tissues(
        Grid(mask[box].shape, affine),
        np.ascontiguousarray(mask[box]),
        segmentation.fractions[in_box.ravel()],
        _reader(inputs, in_box),
        overlap,
        None if settings.psf == "auto" else np.array(settings.psf)[list(inputs.scan.axes)],
    )


def _reader(inputs: Inputs, in_box: Bools) -> Callable[[], Iterator[Floats]]:
    if inputs.scan.is_series:
        return inputs.around(in_box)
    held = list(inputs.around(in_box)())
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
