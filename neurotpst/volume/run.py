"""A run on arrays: stages prepare the frames, one fit is made, and the stages correct it."""

from collections.abc import Sequence
from dataclasses import replace

from neurotpst.runtime.cluster import Workers
from neurotpst.volume.fit.image import fit_volume
from neurotpst.volume.fit.method import Method
from neurotpst.volume.fits import Fits
from neurotpst.volume.frames import Frames
from neurotpst.volume.gather import Estimate, gather
from neurotpst.volume.memory import bytes_of_a_run, check_room
from neurotpst.volume.stages.interface import Stage


def estimate(frames: Frames, stages: Sequence[Stage], method: Method, workers: Workers) -> Estimate:
    """Denoise a volume or a series.

    Parameters
    ----------
    frames : the scan, and what is known of it
    stages : from the outermost, which prepares first and corrects last, to the innermost
    method : how each image is fitted
    workers : where tiles, or else whole frames, are solved

    Returns
    -------
    The maps, the record and the spline of all frames.
    """
    n_bytes = bytes_of_a_run(frames.voxels, frames.length, bool(method.bootstrap))
    frames = replace(frames, n_bytes=n_bytes)
    given = []
    for stage in stages:
        given.append(frames)
        frames = stage.prepare(frames)
    check_room(frames.voxels, frames.n_bytes)
    fits = _fit(frames, method, workers)
    for stage in reversed(stages):
        frames = given.pop()
        fits = stage.correct(fits, frames)
    return gather(fits, frames)


def _fit(frames: Frames, method: Method, workers: Workers) -> Fits:
    if not frames.is_series:
        return fit_volume(frames, method, workers)
    # Imported late, like all that a single volume does without.
    from neurotpst.volume.series.mode import fit_series

    return fit_series(frames, method, workers)
