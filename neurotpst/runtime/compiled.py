"""Compiling kernels, and running them on several threads.

Kernels release the interpreter's lock and run on a pool of Python threads. numba's own thread
layers are not used: one aborts after a fork (Nipype's MultiProc), the other when two threads
call it at once (a Dask worker).
"""

import gc
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable
from threadpoolctl import threadpool_limits

from neurotpst.runtime.fingerprint import remember_intrinsics
from neurotpst.runtime.kernel_cache import cache_for
from neurotpst.runtime.machine import thread_count
from neurotpst.runtime.messages import logger

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Other = TypeVar("Other")

_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and cache it wherever a folder can be written."""
    return _cached(function, _FLAGS | {"_nrt": True})


def in_place_kernel(function: Function) -> Function:
    """A `kernel` that makes and returns no array, nor calls one that does. See `scratch`.

    It needs no reference counts, without which it compiles in about half the time.
    """
    return _cached(function, _FLAGS | {"_nrt": False})


def inner_kernel(function: Function) -> Function:
    """An `in_place_kernel` that only kernels call, so that no way in from Python is compiled."""
    return cast("Function", register_jitable(**_FLAGS, _nrt=False)(function))


def _cached(function: Function, flags: dict[str, Any]) -> Function:
    dispatcher = numba.njit(**flags)(function)
    remember_intrinsics(function.__globals__)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = cache_for(function, flags)
    return cast("Function", dispatcher)


@contextmanager
def threads(n_jobs: int) -> Iterator[None]:
    """Give the kernels `n_jobs` threads inside the block; -1 is every core.

    BLAS gets one: its idle threads would spin against these, and change its rounding.
    """
    token = _threads.set(thread_count(n_jobs))
    try:
        with threadpool_limits(1):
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


def beside(first: Callable[[], Result], second: Callable[[], Other]) -> tuple[Result, Other]:
    """Call both, at once if there are threads for it. `second` gets one thread."""
    if current_threads() == 1:
        return first(), second()
    other = _pool(os.getpid()).submit(_on_one_thread(second))
    return first(), other.result()


def side_by_side(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of whole jobs that run at once, each on one thread."""
    return in_parallel(operator.call, [_on_one_thread(call) for call in calls])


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
    return ThreadPoolExecutor(thread_count(-1), thread_name_prefix="neurotpst")


class _Compiling(event.Listener):  # type: ignore[misc]
    """Tells the user, once, why the first run is slow, and keeps the garbage collector out of it.

    numba holds a lock while it compiles, so the starts and ends are nested.
    """

    _told = False
    _paused_for: Any = None

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith("neurotpst."):
            return
        if not self._told:
            self._told = True
            logger.info("Compiling kernels for this machine. Later runs skip this step.")
        if gc.isenabled():
            self._paused_for = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _Compiling())
