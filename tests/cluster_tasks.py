"""What the tests of the cluster send to its workers, which must be able to import it."""

import os
import signal
from pathlib import Path

from distributed import WorkerPlugin
from threadpoolctl import threadpool_info

from neurotpst import InputError
from neurotpst.runtime import compiled, machine, messages


def remember(item, seen):
    seen.append(item)
    return item, os.getpid(), len(seen)


def speak(item):
    messages.note(f"note {item}")
    messages.warn("careful")
    if item == "bad":
        raise InputError("The item is bad.")


def count_threads(_item):
    return max(len(compiled.spans(10**9)), *(pool["num_threads"] for pool in threadpool_info()))


def memory(_item):
    return machine.memory_limit()


def die_on(item):
    if item == "fatal":
        signal.raise_signal(signal.SIGKILL)
    return item


class KillOne(WorkerPlugin):
    """Kills the first worker to end a task, before it can hand over the result."""

    def __init__(self, proof):
        self.proof = Path(proof)

    def transition(self, key, start, finish, **_):
        if (start, finish) == ("executing", "memory"):
            try:
                self.proof.touch(exist_ok=False)
            except FileExistsError:
                return
            signal.raise_signal(signal.SIGKILL)
