"""The `neurotpst` command: its subcommands, and how each kind of failure ends."""

import argparse
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from neurotpst.cli.arguments import Parser
from neurotpst.cli.display import display
from neurotpst.errors import InputError, NeurotpstError
from neurotpst.runtime.log import printable
from neurotpst.runtime.machine import tune_process
from neurotpst.version import __version__

# Each is a module of this package, with `add_parser(subparsers)` and `run(arguments)`.
COMMANDS = ("denoise", "demo", "metrics", "mesh", "points", "reconstruct")

FAILED = 1
BAD_INPUT = 2


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as a cluster sends at a job's time limit."""


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command. Building it imports no numerical library."""
    parser = Parser(
        prog="neurotpst",
        description="Denoise PET and MRI volumes with penalized splines on tetrahedral meshes.",
        epilog="To see it work: neurotpst demo FOLDER",
    )
    parser.add_argument("--version", action="version", version=f"neurotpst {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"neurotpst.cli.{name}")
        module.add_parser(subparsers)
        command = subparsers.choices[name]
        command.set_defaults(run=module.run)
        command.add_argument("-q", "--quiet", action="store_true", help="Show only warnings.")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if argv is None:
        tune_process()
    arguments = build_parser().parse_args(argv)
    return exit_status(lambda: arguments.run(arguments), quiet=arguments.quiet)


def exit_status(work: Callable[[], int | None], *, quiet: bool) -> int:
    """Do `work` under the display. A foreseen failure gives a message and no traceback."""
    try:
        with _termination_as_interrupt(), display(quiet=quiet):
            return work() or 0
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except NeurotpstError as error:
        return _fail(str(error), FAILED)
    except MemoryError:
        return _fail("Out of memory. Try a smaller mask, fewer frames or a coarser mesh.", FAILED)
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        return _fail(f"{error.strerror or error}{where}. No output was replaced.", FAILED)
    except KeyboardInterrupt as stop:
        number = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
        return _fail("Interrupted. No output is half written.", 128 + number)


def _fail(message: str, status: int) -> int:
    print(f"neurotpst: error: {printable(message)}", file=sys.stderr)
    return status


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Unwind on SIGTERM too, so that temporary files are removed."""

    def terminate(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
