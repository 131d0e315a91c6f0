"""The cores and the memory that this process may use."""

import atexit
import ctypes
import gc
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from neurotpst.errors import InputError

_memory_share: ContextVar[float | None] = ContextVar("memory_share", default=None)


def thread_count(n_jobs: int) -> int:
    """Threads for `n_jobs`, never more than the cores: -1 is all of them, -2 all but one."""
    return min(n_jobs, _cores()) if n_jobs > 0 else max(1, _cores() + 1 + n_jobs)


@cache
def _cores() -> int:
    # Imported late: it brings NumPy, which --help does without. joblib's own count, which wraps
    # this one, is 1 where JOBLIB_MULTIPROCESSING=0 forbids processes, and these are threads.
    from joblib.externals.loky import cpu_count

    return int(cpu_count())


def memory_limit() -> float:
    """The bytes that this run may use: its share of the machine, and its address-space cap."""
    return min(_memory_share.get() or machine_memory(), _address_space())


def machine_memory() -> float:
    """Bytes: the least of the machine's memory and the control group's."""
    import psutil

    return float(min(group_memory(), psutil.virtual_memory().total))


def group_memory(root: Path = Path("/")) -> float:
    """The least limit that a container or Slurm sets on this process's control groups, v1 or v2.

    Those above count too. A container may see its own group as the top, whatever it is called.
    """
    limits = [math.inf]
    top = root / "sys/fs/cgroup"
    with suppress(OSError):
        memberships = (root / "proc/self/cgroup").read_text(errors="surrogateescape")
        for is_v1, group in re.findall(
            r"^\d+:([^:]*memory[^:]*)?:/(.*)", memberships, re.MULTILINE
        ):
            folder = top / is_v1
            name = "memory.limit_in_bytes" if is_v1 else "memory.max"
            for level in (Path(group), *Path(group).parents):
                # "max" is no limit.
                with suppress(OSError, ValueError):
                    limits.append(int((folder / level / name).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextmanager
def memory_share(n_bytes: float) -> Iterator[None]:
    """Plan the work inside the block for `n_bytes`, since other work runs beside it."""
    token = _memory_share.set(n_bytes)
    try:
        yield
    finally:
        _memory_share.reset(token)


def _address_space() -> float:
    """What `ulimit -v` leaves, once libraries and threads have reserved what they never touch."""
    cap = math.inf
    with suppress(ImportError, OSError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            cap = limit
            reserved, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
            cap -= (reserved - resident) * resource.getpagesize()
    return max(cap, 0)


def tune_process() -> None:
    """Spend less of a short run on memory. It lasts, so it is for commands and not for scripts."""
    # Imports make many objects and little garbage, and at exit nothing needs collecting.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        # In a virtual machine, a fresh huge page can take longer to get than it ever saves.
        os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
        # Freed arrays are then reused, in place of fresh pages that the kernel must clear.
        # All threads share them, which also keeps each thread from holding a heap of its own.
        trim_threshold = -1
        mmap_max = -4
        arena_max = -8
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(mmap_max, 0)
            ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
            ctypes.CDLL(None).mallopt(arena_max, 1)


def check_memory(n_bytes: float, what: str, way_out: str) -> None:
    """Refuse work that cannot fit, before it starts."""
    limit = memory_limit()
    if n_bytes > limit:
        shared = " It shares the memory with other tasks, so running fewer at once also helps."
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and this process may use "
            f"{limit / 1e9:,.1f} GB. {way_out}{shared * (limit == _memory_share.get())}"
        )
