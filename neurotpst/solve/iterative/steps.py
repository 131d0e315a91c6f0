"""Several steps of conjugate gradients in one kernel, shared among whichever threads enter it.

A step is a list of tasks in five phases. In each phase a thread takes its own share, whose data
its core already holds, and then whatever is still unclaimed. Every task writes its own partial
sum, so the result does not depend on which thread ran what, or on how many there were.
"""

from itertools import chain, zip_longest

import numpy as np

from neurotpst.arrays import Bools, Floats, Ints
from neurotpst.runtime.compiled import in_place_kernel, inner_kernel
from neurotpst.runtime.lanes import Width
from neurotpst.runtime.scratch import scratch
from neurotpst.solve.iterative.counters import fetch_add, wait_for
from neurotpst.solve.iterative.ordering import SweepOrder
from neurotpst.solve.iterative.sweeps import Triangle, advance, redirect, solve_down, solve_up

_REDIRECT, _UP, _UP_AND_DOWN, _DOWN, _ADVANCE = range(5)


def step_tasks(order: SweepOrder) -> tuple[Ints, Ints]:
    """The (tasks, 2) spans of one step, and the first task of each phase, with the end."""
    pieces = [span for pair in zip_longest(order.slabs, order.separators) for span in pair if span]
    phases = pieces, order.separators, order.slabs, order.separators, pieces
    return np.array(list(chain(*phases))), np.cumsum([0, *map(len, phases)])


@in_place_kernel
def take_steps(
    share: float,
    tasks: tuple[Ints, Ints],
    counters: tuple[Ints, Ints],
    lower: Triangle,
    vectors: tuple[Floats, ...],
    sums: tuple[Floats, Floats],
    running: Bools,
    width: Width,
) -> None:
    """Take steps for the `running` lanes. `share`, in [0, 1), is where this thread's tasks start.

    Both `sums` are (steps, tasks, width). `products[k]` receives p · Ap of step k. `squares` has
    two more rows at its start: r · z before the previous step, and now. `counters` are zeros: the
    (steps, tasks, 1) claims, and the (1,) count of tasks done.
    """
    (spans, firsts), (claims, done), (squares, products) = tasks, counters, sums
    x, r, z, p, t, s = vectors
    ratio = scratch((1, len(width)), x.dtype)
    for step in range(len(products)):
        for phase in range(5):
            wait_for(done, step * len(spans) + firsts[phase])
            count = firsts[phase + 1] - firsts[phase]
            for turn in range(count):
                task = firsts[phase] + (int(share * count + 0.5) + turn) % count
                if fetch_add(claims[step, task], 1):
                    continue
                span = spans[task, 0], spans[task, 1]
                if phase == _REDIRECT:
                    _divide_sums(squares[step + 1], squares[step], running, ratio)
                    redirect(span, ratio, z, p, t, width)
                if phase in (_UP, _UP_AND_DOWN):
                    solve_up(span, lower, t, width)
                if phase in (_UP_AND_DOWN, _DOWN):
                    solve_down(span, lower, p, t, s, products[step, task], width)
                if phase == _ADVANCE:
                    _divide_sums(squares[step + 1], products[step], running, ratio)
                    advance(span, ratio, t, s, x, r, squares[step + 2, task], width)
                fetch_add(done, 1)


@inner_kernel
def _divide_sums(tops: Floats, bottoms: Floats, running: Bools, out: Floats) -> None:
    """0 for lanes that are finished, so that they stay as they are."""
    for lane in range(len(running)):
        top = bottom = 0.0
        for task in range(len(tops)):
            top += tops[task, lane]
            bottom += bottoms[task, lane]
        out[0, lane] = top / bottom if running[lane] and bottom > 0 else 0
