"""Showing a run's messages: a live progress line on a terminal, and a plain log elsewhere."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from neurotpst.errors import NeurotpstWarning
from neurotpst.runtime.log import Statements, listening, printable
from neurotpst.runtime.messages import logger


def closing_line(text: str) -> None:
    """Print a command's last words on standard output, below any progress line."""
    for handler in logger.handlers:
        handler.flush()
    encoding = sys.stdout.encoding or "ascii"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def display(*, quiet: bool) -> Iterator[None]:
    """Show warnings on standard error, and notes and progress too unless `quiet`."""
    handler = _Live() if sys.stderr.isatty() and not quiet else Statements()
    level = logging.WARNING if quiet else logging.INFO
    with listening(handler, level), closing(handler), warnings.catch_warnings():
        warnings.simplefilter("always", NeurotpstWarning)
        warnings.showwarning = lambda message, *_, **__: handler.say(f"warning: {message}")
        yield


class _Live(Statements):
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
