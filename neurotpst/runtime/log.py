"""A run's messages as whole statements, for a log file or a notebook."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from neurotpst.runtime.messages import logger, progress_logger

# A short run says nothing of its progress. A long one does each time its age has doubled.
_SECONDS_BEFORE_PROGRESS = 4.0
_MOST_SECONDS_BETWEEN = 1800.0


def printable(text: str) -> str:
    """Spell out control characters, so that a file's name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class Statements(logging.Handler):
    """Prints each note on standard error, and now and then a sentence on the progress."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()
        self._due = _SECONDS_BEFORE_PROGRESS

    @property
    def age(self) -> float:
        """Seconds since it was made."""
        return time.monotonic() - self._start

    def emit(self, record: Any) -> None:
        if record.name == progress_logger.name:
            self.advance(printable(record.getMessage()), record.done, record.total)
        else:
            self.say(record.getMessage())

    def say(self, text: str) -> None:
        """Print one statement."""
        print(printable(text), file=sys.stderr, flush=True)

    def advance(self, stage: str, done: int, total: int | None) -> None:
        """Hear what is running, and how far it is."""
        if (age := self.age) >= self._due:
            self._due = age + min(age, _MOST_SECONDS_BETWEEN)
            step = stage[:1].lower() + stage[1:]
            count = f", with {done:,} of {total:,} done" if total and done else ""
            self.say(f"Still running after {_duration(age)}. The current step is {step}{count}.")


@contextmanager
def logged(verbose: bool) -> Iterator[None]:
    """If `verbose`, print notes, progress and the time taken on standard error."""
    if not verbose:
        yield
        return
    with listening(handler := Statements(), logging.INFO):
        yield
        handler.say(f"Finished after {_duration(handler.age)}.")


@contextmanager
def listening(handler: logging.Handler, level: int) -> Iterator[None]:
    """Give the `handler` the messages of this `level` and above, inside the block."""
    earlier = logger.level
    logger.addHandler(handler)
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
