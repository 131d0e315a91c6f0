"""Several images at once on one machine, with no scheduler."""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from neurotpst.errors import NeurotpstWarning
from neurotpst.runtime.cluster import WorkerLost
from neurotpst.runtime.machine import machine_memory, memory_share, thread_count

_SECONDS_TO_STOP = 5
# What the process that sends out the images keeps for itself.
_BYTES_OF_THE_PARENT = 2.5e8


def share_cores(nprocs: int | None, threads: int | None, n_images: int) -> tuple[int, int]:
    """(Images at once, threads for each), together within `nprocs` and within the cores."""
    cores = thread_count(nprocs or -1)
    threads = threads and min(thread_count(threads), cores)
    at_once = min(cores // (threads or 1), n_images) if nprocs else 1
    return at_once, threads or cores // at_once


def in_processes(
    function: Callable[[Any], Any], items: Iterable[Any], count: int
) -> Generator[tuple[Any, Any], None, None]:
    """Like `Workers.finish`, on `count` processes that share the memory equally.

    The standard pools fail every task when one process is killed, and do not tell whose it was.
    """
    waiting = list(items)[::-1]
    busy = dict[Any, tuple[_Process, Any]]()
    idle = list[_Process]()
    share = max(machine_memory() - _BYTES_OF_THE_PARENT, 1) / count
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                process = idle.pop() if idle else _Process(function, share)
                busy[process.pipe] = process, waiting[-1]
                with suppress(OSError):  # Then it has died, which reading shows.
                    process.pipe.send(waiting.pop())
            process, item = busy.pop(wait(list(busy))[0])
            try:
                result = process.pipe.recv()
                idle.append(process)
            except (EOFError, OSError):
                process.stop()
                result = WorkerLost(
                    "Its process died, most likely for lack of memory. Try a lower --nprocs."
                )
            yield item, result
    finally:
        for process in (*idle, *(process for process, _ in busy.values())):
            process.stop()


class _Process:
    def __init__(self, function: Callable[[Any], Any], n_bytes: float) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(function, theirs, n_bytes))
        self._process.start()
        theirs.close()

    def stop(self) -> None:
        self._process.terminate()
        self._process.join(_SECONDS_TO_STOP)
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _serve(function: Callable[[Any], Any], pipe: Connection, n_bytes: float) -> None:
    # The parent handles Ctrl-C, and stops this process in a way that removes temporary files.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    warnings.simplefilter("ignore", NeurotpstWarning)
    with suppress(EOFError, BrokenPipeError), memory_share(n_bytes):
        while True:
            pipe.send(function(pipe.recv()))
