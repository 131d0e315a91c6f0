"""Sharing the frames of a series among threads or workers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.compiled import current_threads, side_by_side
from neurotpst.volume.fit import Task, fit_frame
from neurotpst.volume.frame_fit import FrameFit
from neurotpst.volume.plan import Plan

# Beyond this, the parts of one frame keep the threads busy, in less memory.
_MOST_VOXELS_AT_ONCE = 4_000_000


def fit_frames(plan: Plan, tasks: Iterator[Task], workers: Workers) -> Iterator[FrameFit]:
    """Yield the fits in order. Whole frames keep threads busier than the parts of one frame do."""
    if not workers.is_local:
        yield from workers.map(fit_frame, tasks, plan)
        return
    # The first frame does the set-up, which the others then share.
    yield fit_frame(next(tasks), plan)
    count, backend = current_threads(), plan.backend
    if not backend.has_room_for(count) or count * plan.meshed.count > _MOST_VOXELS_AT_ONCE:
        yield from (fit_frame(task, plan) for task in tasks)
        return
    twins = [replace(plan, backend=backend.twin(backend.tensors)) for _ in range(count - 1)]
    while batch := list(islice(tasks, count)):
        pairs = zip(batch, [plan, *twins], strict=False)
        yield from side_by_side([partial(fit_frame, *pair) for pair in pairs])
