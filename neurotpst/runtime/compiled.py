"""Compiling kernels, and running them on several threads.

Kernels release the interpreter's lock and run on a pool of Python threads. numba's own thread
layers are not used: one aborts after a fork (Nipype's MultiProc), the other when two threads
call it at once (a Dask worker).
"""

import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import islice
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from neurotpst.runtime.blas import limit_pool_thread, one_blas_thread
from neurotpst.runtime.machine import thread_count

try:
    from neurotpst.runtime.kernel_cache import keep_on_disk
except Exception:  # A numba whose insides have changed compiles the kernels in every run.

    def keep_on_disk(dispatcher: Any) -> Any:
        return dispatcher


Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Other = TypeVar("Other")

_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
}
_NUMBERS_IN_CACHE = 2**17
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and cache it wherever a folder can be written."""
    return cast("Function", keep_on_disk(numba.njit(**_FLAGS)(function)))


def inner_kernel(function: Function) -> Function:
    """A `kernel` that only kernels call, so that no way in from Python is compiled."""
    return cast("Function", register_jitable(**_FLAGS)(function))


@contextmanager
def threads(n_jobs: int) -> Iterator[None]:
    """Give the kernels `n_jobs` threads inside the block, and BLAS one. -1 is every core."""
    token = _threads.set(thread_count(n_jobs))
    try:
        with one_blas_thread():
            yield
    finally:
        _threads.reset(token)


def current_threads() -> int:
    """How many threads the kernels may use now."""
    return _threads.get() or thread_count(-1)


def in_parallel(task: Callable[..., Result], parts: Sequence[Any], *shared: Any) -> list[Result]:
    """Return ``[task(part, *shared) for part in parts]``, computed on the run's threads."""
    count = min(current_threads(), len(parts))

    def run_share(share: int) -> list[Result]:
        first, last = (len(parts) * edge // count for edge in (share, share + 1))
        return [task(part, *shared) for part in parts[first:last]]

    if count <= 1:
        return [task(part, *shared) for part in parts]
    futures = [_pool(os.getpid()).submit(run_share, share) for share in range(1, count)]
    results = run_share(0)
    for future in futures:
        results += future.result()
    return results


def elementwise(function: Callable[..., NDArray[Any]], *arrays: NDArray[Any]) -> NDArray[Any]:
    """Return ``function(*arrays)``, for a function that treats each of their rows by itself.

    It is given a few rows at a time on the run's threads, so its temporaries stay in the cache.
    """
    step = max(_NUMBERS_IN_CACHE * len(arrays[0]) // max(arrays[0].size, 1), 1)
    first = function(*(array[:step] for array in arrays))
    if len(arrays[0]) <= step:
        return first
    result = np.empty((len(arrays[0]), *first.shape[1:]), first.dtype)
    result[:step] = first

    def fill(start: int) -> None:
        result[start : start + step] = function(*(array[start : start + step] for array in arrays))

    in_parallel(fill, range(step, len(result), step))
    return result


def beside(first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """Call both, at once if there are threads for it. `second` gets one thread."""
    if current_threads() == 1:
        return first(), second()
    other = _pool(os.getpid()).submit(_on_one_thread(second))
    return first(), other.result()


def side_by_side(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of whole jobs that run at once, each on one thread."""
    return in_parallel(operator.call, [_on_one_thread(call) for call in calls])


def streamed(calls: Iterable[Callable[[], Result]]) -> Iterator[Result]:
    """The same in order, for a stream of jobs that is read only as far as the threads need.

    A job that is left over by itself gets all threads.
    """
    waiting = iter(calls)
    while batch := list(islice(waiting, current_threads())):
        yield from side_by_side(batch) if batch[1:] else [batch[0]()]


def _on_one_thread(call: Callable[[], Result]) -> Callable[[], Result]:
    """The call keeps the run's context, and so its messages, on whichever thread it is made."""
    context = copy_context()
    context.run(_threads.set, 1)
    return lambda: context.run(call)


def spans(n_items: int, smallest: int = 4096) -> list[tuple[int, int]]:
    """Cut ``range(n_items)`` into one (start, stop) for each thread that is worth waking."""
    count = max(1, min(current_threads(), n_items // smallest))
    return [(n_items * part // count, n_items * (part + 1) // count) for part in range(count)]


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count(-1), "neurotpst", limit_pool_thread)
