"""The table of regional means."""

from typing import Any

from neurotpst.arrays import Floats
from neurotpst.image.inputs import Inputs


def region_rows(inputs: Inputs, fitted: Floats, se: Floats | None) -> list[dict[str, Any]] | None:
    """A row for each region in each frame, from (frames, n) `fitted` and (frames, r) `se`."""
    atlas = inputs.atlas
    if atlas is None:
        return None
    before = [atlas.means_of_known(frame.values) for frame in inputs.frames()]
    after = [atlas.means(values) for values in fitted]
    return [
        {
            "label": int(label),
            "frame": frame,
            "n_voxels": int(count),
            "volume_ml": float(count * inputs.scan.grid.voxel_volume / 1000),
            "input_mean": float(before[frame][region]),
            "mean": float(after[frame][region]),
            **({} if se is None else {"se": float(se[frame, region])}),
        }
        for region, (label, count) in enumerate(zip(atlas.labels, atlas.counts, strict=True))
        for frame in range(inputs.n_frames)
    ]
