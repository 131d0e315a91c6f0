"""What a run tells its user: progress, notes and warnings."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from inspect import currentframe
from itertools import groupby, takewhile
from traceback import walk_stack

from neurotpst.errors import NeurotpstWarning

logger = logging.getLogger("neurotpst")
progress_logger = logging.getLogger("neurotpst.progress")


@dataclass
class Messages:
    """The notes and warnings of one run, for its sidecar and its report."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


# A context variable, because `warnings.catch_warnings` mixes up runs that share a process.
_current: ContextVar[Messages | None] = ContextVar("messages", default=None)
_is_silent = ContextVar("is_silent", default=False)
_withheld: ContextVar[tuple[str, ...]] = ContextVar("withheld", default=())


@contextmanager
def collect() -> Iterator[Messages]:
    """Keep every note and warning given inside the block. Each is still shown, once."""
    messages = Messages()
    token = _current.set(messages)
    try:
        yield messages
    finally:
        _current.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the notes and warnings given inside the block."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


@contextmanager
def without_advice_on(settings: tuple[str, ...]) -> Iterator[None]:
    """Inside the block, warnings do not ask for these `settings`."""
    token = _withheld.set(settings)
    try:
        yield
    finally:
        _withheld.reset(token)


def note(text: str) -> None:
    """Say what was done on the user's behalf, such as resampling a mask."""
    if _is_new(text, (_current.get() or Messages()).notes):
        logger.info(text)


def warn(text: str, *ways_out: tuple[str, str]) -> None:
    """Say that the result needs the user's attention.

    Each of the `ways_out` is a setting's name, and a sentence for users who can give that setting.
    """
    text = " ".join([text, *(way for setting, way in ways_out if setting not in _withheld.get())])
    if _is_new(text, (_current.get() or Messages()).warnings):
        warnings.warn(text, NeurotpstWarning, stacklevel=_depth_of_caller())


def progress(stage: str, done: int = 0, total: int | None = None) -> None:
    """Say what is running, and how far it is if it can be counted."""
    progress_logger.info(stage, extra={"done": done, "total": total})


def _depth_of_caller() -> int:
    """The stack level, seen from `warn`, of the first line outside the package: the user's own."""
    frames = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    return sum(1 for _ in takewhile(lambda name: name.startswith("neurotpst."), frames))


def _is_new(text: str, seen: list[str]) -> bool:
    if text in seen or _is_silent.get():
        return False
    seen.append(text)
    return True


def in_runs(frames: list[int]) -> str:
    """Rising frame numbers in words.

    >>> in_runs([3, 7, 8, 9])
    'frames 3, 7 to 9 (counted from 0)'
    """
    runs = [[n for _, n in run] for _, run in groupby(enumerate(frames), lambda at: at[1] - at[0])]
    listed = ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return f"frame{'s' * (len(frames) > 1)} {listed} (counted from 0)"
