"""Sharing the frames of a series among threads or workers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.compiled import current_threads, side_by_side
from neurotpst.volume.fitter import Task, VolumeFit, VolumeFitter

# Beyond this, the parts of one frame keep the threads busy, in less memory.
_MOST_VOXELS_AT_ONCE = 4_000_000


def fit_frames(
    fitter: VolumeFitter, tasks: Iterator[Task], workers: Workers
) -> Iterator[VolumeFit]:
    """The fits, in order. Whole frames keep threads busier than the parts of one frame do."""
    if not workers.is_local:
        yield from workers.map(_fit, tasks, fitter)
        return
    # The first frame does the set-up, which the others then share.
    yield fitter.fit(next(tasks))
    count, smoother = current_threads(), fitter.smoother
    if not smoother.has_room_for(count) or count * fitter.meshed.count > _MOST_VOXELS_AT_ONCE:
        yield from map(fitter.fit, tasks)
        return
    twins = [replace(fitter, smoother=smoother.twin(smoother.tensors)) for _ in range(count - 1)]
    while batch := list(islice(tasks, count)):
        pairs = zip(batch, [fitter, *twins], strict=False)
        yield from side_by_side([partial(own.fit, task) for task, own in pairs])


def _fit(task: Task, fitter: VolumeFitter) -> VolumeFit:
    return fitter.fit(task)
