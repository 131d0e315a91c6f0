"""Compiling kernels, and running them on several threads.

Kernels release the interpreter's lock and run on a pool of Python threads. numba's own thread
layers are not used: one aborts after a fork (Nipype's MultiProc), the other when two threads
call it at once (a Dask worker).
"""

import operator
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from threadpoolctl import threadpool_limits

from neurotpst.runtime.machine import thread_count
from neurotpst.runtime.messages import logger

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Other = TypeVar("Other")

# Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and cache it wherever a folder can be written."""
    with suppress(RuntimeError):
        return cast("Function", numba.njit(cache=True, **_FLAGS)(function))
    # Neither the install nor the home folder can be written, as in a container.
    with suppress(RuntimeError, OSError):
        numba.config.CACHE_DIR = str(_private_temporary_folder())
        return cast("Function", numba.njit(cache=True, **_FLAGS)(function))
    return cast("Function", numba.njit(**_FLAGS)(function))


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


def _private_temporary_folder() -> Path:
    """A folder that only this user can write: cached kernels are code."""
    user = os.getuid()
    folder = Path(tempfile.gettempdir()) / f"neurotpst-kernels-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != user or status.st_mode & 0o022:
        raise PermissionError(f"{folder} can be written by another user")
    return folder


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Tells the user, once, why the first run is slow."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("neurotpst."):
            self.given = True
            logger.info("Compiling kernels for this machine. Later runs skip this step.")

    def on_end(self, ended: Any) -> None:
        """numba requires this method; the end needs no notice."""


event.register("numba:compile", _CompileNotice())
