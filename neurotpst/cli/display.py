"""Showing a run's messages: a live progress line on a terminal, and plain lines elsewhere."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from neurotpst.errors import NeurotpstWarning
from neurotpst.runtime.messages import logger, progress_logger

# A log file hears of progress this often, so that a short run adds nothing to it.
_SECONDS_BETWEEN_LOG_LINES = 10.0


def printable(text: str) -> str:
    """Spell out control characters, so that a file's name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def closing_line(text: str) -> None:
    """Print a command's last words on standard output, below any progress line."""
    for handler in logger.handlers:
        handler.flush()
    encoding = sys.stdout.encoding or "ascii"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def display(*, quiet: bool) -> Iterator[None]:
    """Show warnings on standard error, and notes and progress too unless `quiet`."""
    handler = _Live() if sys.stderr.isatty() and not quiet else _Plain()
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        with closing(handler), warnings.catch_warnings():
            warnings.simplefilter("always", NeurotpstWarning)
            warnings.showwarning = lambda message, *_, **__: handler.say(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Plain(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._last_progress = time.monotonic()

    def emit(self, record: Any) -> None:
        if record.name == progress_logger.name:
            self.advance(printable(record.getMessage()), record.done, record.total)
        else:
            self.say(record.getMessage())

    def say(self, text: str) -> None:
        print(printable(text), file=sys.stderr, flush=True)

    def advance(self, stage: str, done: int, total: int | None) -> None:
        if time.monotonic() - self._last_progress >= _SECONDS_BETWEEN_LOG_LINES:
            self._last_progress = time.monotonic()
            self.say(f"{stage}: {done} of {total}" if total else stage)


class _Live(_Plain):
    """Any other line ends the progress line, which starts again below it when there is news."""

    _bar: Any = None
    _stage: tuple[str, int | None] | None = None

    def say(self, text: str) -> None:
        self.flush()
        super().say(text)

    def advance(self, stage: str, done: int, total: int | None) -> None:
        if self._bar is None:
            self._bar = _progress_bar()
            self._bar.start()
        if (stage, total) != self._stage:
            self._stage = (stage, total)
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(stage, total=total)
        self._bar.update(self._bar.task_ids[0], completed=done)

    def close(self) -> None:
        self.flush()
        super().close()

    def flush(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = self._stage = None


def _progress_bar() -> Any:
    from rich import console, progress

    return progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=5,
        redirect_stdout=sys.stdout.isatty(),
    )
