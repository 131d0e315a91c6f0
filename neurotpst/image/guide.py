"""The anatomical guide of a run, matched once for all frames."""

from neurotpst.arrays import mean_volume
from neurotpst.image.inputs import Inputs
from neurotpst.mesh.voxels import voxels_of
from neurotpst.volume.guide.model import Guide


def guide_of(inputs: Inputs) -> Guide | None:
    """The guide, blurred and moved to match the mean frame; None if the run has none."""
    if inputs.guide is None:
        return None
    mean = mean_volume(frame.values for frame in inputs.frames())
    return Guide.of(inputs.guide, voxels_of(inputs.mask, None, inputs.scan.grid), mean)
