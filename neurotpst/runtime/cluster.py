"""Running tasks here, or on the workers of a Dask scheduler."""

import logging
import math
import pickle
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from itertools import islice
from typing import Any, Protocol

from neurotpst.errors import InputError, NeurotpstError
from neurotpst.runtime import compiled, messages
from neurotpst.runtime.extras import require
from neurotpst.runtime.machine import machine_memory, memory_share
from neurotpst.version import __version__

_SECONDS_TO_CONNECT = 5
_SECONDS_BETWEEN_LOOKS = 1.0
_TASKS_PER_THREAD = 2
# The share of its memory limit at which a worker is restarted, by default.
_BEFORE_DASK_KILLS = 0.95

_Stream = Generator[Any, None, None]


class DaskClient(Protocol):
    """A ``distributed.Client``, named without importing it."""

    def scheduler_info(self) -> Any: ...


Scheduler = str | DaskClient


class WorkerLost(NeurotpstError):  # noqa: N818
    """The process that ran a task died, each time that the task was tried."""


class Workers:
    """Runs tasks in this process, one after the other."""

    is_local = True

    def map(
        self, function: Callable[..., Any], items: Iterable[Any], shared: Any = None
    ) -> Iterator[Any]:
        """Lazily yield ``function(item)``, or ``function(item, shared)``, in the items' order.

        `items` is read only a few tasks ahead. `shared` is sent to each worker once. Each of the
        worker's threads keeps a copy of its own between tasks, so a task may cache things in it.
        """
        for item in items:
            yield function(item) if shared is None else function(item, shared)

    def finish(
        self, function: Callable[[Any], Any], items: Iterable[Any]
    ) -> Iterator[tuple[Any, Any]]:
        """Yield ``(item, function(item))`` as tasks end. A lost task's result is a `WorkerLost`."""
        for item in items:
            yield item, function(item)


@contextmanager
def connect(scheduler: Any) -> Iterator[Workers]:
    """The workers of an address or of a Client, which is left open; for None, this process."""
    if scheduler is None:
        yield Workers()
        return
    with ExitStack() as cleanup:
        if not isinstance(scheduler, _distributed().Client):
            scheduler = _client(scheduler)
            cleanup.callback(_close, scheduler)
        if scheduler.status != "running":
            raise InputError("The Dask Client given as the scheduler is closed. Give an open one.")
        yield _Cluster(scheduler, cleanup)


def _distributed() -> Any:
    return require("distributed", "dask", "--scheduler")


def _client(address: Any) -> Any:
    if not isinstance(address, str):
        raise InputError(
            "--scheduler must be a scheduler's address or a distributed.Client; got a "
            f"{type(address).__name__}."
        )
    try:
        return _distributed().Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that the "
            "scheduler printed, as tcp://HOST:PORT, or leave out --scheduler."
        ) from error


def _close(client: Any) -> None:
    """A client that has lost its scheduler would log a traceback as it stops reconnecting."""
    with _distributed().utils.silence_logging_cmgr(logging.CRITICAL):
        client.close()


class _Cluster(Workers):
    """Runs tasks on a scheduler's workers. Dask runs again whatever a dead worker held."""

    is_local = False

    def __init__(self, client: Any, cleanup: ExitStack) -> None:
        self._client = client
        self._cleanup = cleanup

    def map(
        self, function: Callable[..., Any], items: Iterable[Any], shared: Any = None
    ) -> Iterator[Any]:
        # Closed with the connection at the latest, since a caller may stop reading early.
        return self._cleanup.enter_context(closing(self._in_order(function, iter(items), shared)))

    def finish(
        self, function: Callable[[Any], Any], items: Iterable[Any]
    ) -> Iterator[tuple[Any, Any]]:
        return self._cleanup.enter_context(closing(self._with_second_tries(function, iter(items))))

    def _in_order(self, function: Callable[..., Any], items: Iterator[Any], shared: Any) -> _Stream:
        with self._sharing(shared) as name:
            for _, result in self._as_they_end(function, items, name, in_order=True):
                if isinstance(result, WorkerLost):
                    raise result
                yield result

    def _with_second_tries(self, function: Callable[[Any], Any], items: Iterator[Any]) -> _Stream:
        """Dask blames every task that a dying worker held, so each lost one is retried alone."""
        lost = []
        for item, result in self._as_they_end(function, items):
            if isinstance(result, WorkerLost):
                lost.append(item)
            else:
                yield item, result
        for item in lost:
            yield from self._as_they_end(function, iter([item]))

    def _as_they_end(
        self, function: Any, items: Iterator[Any], name: str | None = None, in_order: bool = False
    ) -> _Stream:
        """Items with their results. `in_order`, None stands for an item, which may be large."""
        pending: dict[Any, Any] = {}
        try:
            while True:
                for item in islice(items, self._room(len(pending))):
                    pending[self._submit(function, item, name)] = None if in_order else item
                if not pending:
                    return
                for future in _ended(list(pending)[: 1 if in_order else None]):
                    yield pending.pop(future), _result(future)
        finally:
            for future in pending:
                future.release()

    def _room(self, n_pending: int) -> int:
        """How many more tasks to send. Asked often, because workers come and go."""
        with _scheduler_in_reach():
            n_threads = sum(self._client.nthreads().values())
        if not n_threads:
            messages.progress("Waiting for the scheduler to get a worker")
        return max(0, _TASKS_PER_THREAD * max(n_threads, 1) - n_pending)

    def _submit(self, function: Callable[..., Any], item: Any, name: str | None) -> Any:
        import dask

        # Data travel with their task on purpose: the scheduler can then send them again.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            task = _Task(function, item, name)
            return self._client.submit(task, key=f"neurotpst-{uuid.uuid4().hex}")

    @contextmanager
    def _sharing(self, shared: Any) -> Iterator[str | None]:
        """As a plugin, which reaches new workers too. A future would draw the tasks to one."""
        if shared is None:
            yield None
            return
        name = f"neurotpst-{uuid.uuid4().hex}"
        plugin = _plugin_type()(pickle.dumps(shared, pickle.HIGHEST_PROTOCOL))
        try:
            with _scheduler_in_reach():
                self._client.register_plugin(plugin, name=name)
            del plugin
            yield name
        finally:
            with suppress(OSError, ValueError, RuntimeError, AttributeError):
                self._client.unregister_worker_plugin(name)


class _Task:
    """An object, so that Dask does not search the item for tasks or futures."""

    def __init__(self, function: Callable[..., Any], item: Any, name: str | None) -> None:
        self._function = function
        self._item = item
        self._name = name
        self._version = __version__

    def __call__(self) -> tuple[Any, messages.Messages]:
        if self._version != __version__:
            raise InputError(
                f"A worker has neurotpst {__version__}, and this is {self._version}. Install the "
                "same version everywhere."
            )
        worker = _distributed().get_worker()
        shared = [worker.plugins[self._name].own_copy()] if self._name else []
        # Dask gives a worker as many tasks at once as it has threads.
        memory = min(worker.memory_manager.memory_limit or math.inf, machine_memory())
        share = _BEFORE_DASK_KILLS * memory / worker.state.nthreads
        with compiled.threads(1), memory_share(share), messages.collect() as said:
            return self._function(self._item, *shared), said


@cache
def _plugin_type() -> Any:
    """Made late, because its base class comes with an extra."""
    from distributed import WorkerPlugin

    class Shared(WorkerPlugin):
        def __init__(self, pickled: bytes) -> None:
            self._pickled = pickled
            self._copies: dict[int, Any] = {}

        def own_copy(self) -> Any:
            thread = threading.get_ident()
            if thread not in self._copies:
                self._copies[thread] = pickle.loads(self._pickled)
            return self._copies[thread]

    return Shared


def _ended(futures: list[Any]) -> list[Any]:
    """Those that have ended, after a short wait for the first."""
    with suppress(TimeoutError), _scheduler_in_reach(), futures[0].client.as_current():
        _distributed().wait(futures, timeout=_SECONDS_BETWEEN_LOOKS, return_when="FIRST_COMPLETED")
    return [future for future in futures if future.done()]


def _result(future: Any) -> Any:
    try:
        with _scheduler_in_reach():
            result, said = future.result()
    except _distributed().KilledWorker:
        return WorkerLost(
            "Every worker that tried a task died, most likely for lack of memory. Give the "
            "workers more memory for each thread."
        )
    for text in said.notes:
        messages.note(text)
    for text in said.warnings:
        messages.warn(text)
    return result


@contextmanager
def _scheduler_in_reach() -> Iterator[None]:
    try:
        yield
    except (CancelledError, _distributed().comm.CommClosedError) as error:
        raise NeurotpstError(
            "The Dask scheduler went away or cancelled the work. Start it, and run again."
        ) from error
