"""Keeping BLAS to one thread while a run lasts.

Its idle threads would spin against the kernels' threads, and change its rounding. Most builds have
one limit for the process, which only the thread that set it may undo. MKL and builds with OpenMP
have one for each thread. So a thread that outlives all runs holds the limit, and so does each run's
own.
"""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import threadpool_limits


class _Limit:
    """It is set by the first of any number of overlapping runs, and undone by the last."""

    def __init__(self) -> None:
        self._n_runs = 0
        self._stack = ExitStack()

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
    with _held_for_the_process(), ExitStack() as stack:
        _this_thread.limit.hold()
        stack.callback(_this_thread.limit.release)
        yield


def limit_pool_thread() -> None:
    """Limit the calling thread for good. A limit that is the whole process's is undone again."""
    with _held_for_the_process():
        threadpool_limits(1)


@contextmanager
def _held_for_the_process() -> Iterator[None]:
    keeper, shared = _keeper(os.getpid())
    keeper.submit(shared.hold).result()
    try:
        yield
    finally:
        keeper.submit(shared.release).result()


@cache
def _keeper(_process: int) -> tuple[ThreadPoolExecutor, _Limit]:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(1, thread_name_prefix="neurotpst-blas"), _Limit()
