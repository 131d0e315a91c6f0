"""Keeping BLAS to one thread while a run lasts.

Its idle threads would spin against the kernels' threads, and change its rounding. Most builds have
one limit for the process, which only the thread that set it may undo. A build with OpenMP has one
for each thread. So a thread that outlives all runs holds the limit, and so does each run's own.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController, threadpool_limits


class _Limit:
    """It is set by the first of any number of overlapping runs, and undone by the last."""

    def __init__(self) -> None:
        self._n_runs, self._stack = 0, ExitStack()

    def hold(self) -> None:
        self._n_runs += 1
        if self._n_runs == 1:
            self._stack.enter_context(threadpool_limits(1))

    def release(self) -> None:
        self._n_runs -= 1
        if not self._n_runs:
            self._stack.close()


class _OfThisThread(threading.local):
    def __init__(self) -> None:
        self.limit = _Limit()


_this_thread = _OfThisThread()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS inside the block. Blocks may overlap in any threads, and end in any order."""
    keeper, shared = _keeper(os.getpid())

    def in_keeper(call: Callable[[], None]) -> None:
        keeper.submit(call).result()

    with ExitStack() as stack:
        in_keeper(shared.hold)
        stack.callback(in_keeper, shared.release)
        _this_thread.limit.hold()
        stack.callback(_this_thread.limit.release)
        yield


def limit_pool_thread() -> None:
    """Limit the calling thread for good, in the builds whose limit is each thread's own."""
    ThreadpoolController().select(threading_layer="openmp").limit(limits=1)


@cache
def _keeper(_process: int) -> tuple[ThreadPoolExecutor, _Limit]:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(1, thread_name_prefix="neurotpst-blas"), _Limit()
