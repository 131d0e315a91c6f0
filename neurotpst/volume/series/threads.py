"""Sharing the images of a series among threads or workers."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle

from neurotpst.runtime.cluster import Workers
from neurotpst.runtime.compiled import current_threads, streamed
from neurotpst.volume.fit.image import Task, fit_image
from neurotpst.volume.fit.plan import Plan
from neurotpst.volume.fits import FrameFit

# It fits one image by a plan.
Job = Callable[[Plan], FrameFit]

# Beyond this, the parts of one image keep the threads busy, in less memory.
_MOST_VOXELS_AT_ONCE = 4_000_000


def job_of(task: Task) -> Job:
    """Return the job that fits the image of a `task` by itself."""
    return partial(_fit, task)


def run_jobs(jobs: Iterator[Job], plan: Plan, workers: Workers) -> Iterator[FrameFit]:
    """Yield the fits in order. Whole images keep threads busier than the parts of one do."""
    # They go to the workers whole, unless their tiles do.
    if not (workers.is_local or plan.method.tile_size):
        yield from workers.map(operator.call, jobs, plan)
        return
    # The first does the set-up, which the others then share.
    yield next(jobs)(plan)
    count = current_threads()
    backend = plan.backend
    if not backend.has_room_for(count) or count * plan.meshed.count > _MOST_VOXELS_AT_ONCE:
        yield from (job(plan) for job in jobs)
        return
    twins = [replace(plan, backend=backend.twin(backend.tensors)) for _ in range(count - 1)]
    yield from streamed(map(partial, jobs, cycle([plan, *twins])))


def _fit(task: Task, plan: Plan) -> FrameFit:
    return fit_image(task, plan).fit
