"""Writing outputs whole or not at all, and never over an input."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from neurotpst.errors import InputError

StrPath = str | os.PathLike[str]


def check_outputs(outputs: Iterable[StrPath | None], inputs: Iterable[Any] = ()) -> None:
    """Refuse outputs that cannot be written, repeat each other, or are one of `inputs`.

    None among the outputs, and whatever is no path among the inputs, is passed over.
    """
    sources = [source for source in inputs if isinstance(source, str | os.PathLike)]
    taken: set[str] = set()
    for path in (Path(output) for output in outputs if output is not None):
        for source in sources:
            if is_same_file(path, source):
                raise InputError(
                    f"The output {path} would overwrite the input {source}. Choose another name."
                )
        _check_writable(path)
        if os.path.realpath(path) in taken:
            raise InputError(f"Two outputs would both be written to {path}. Choose another name.")
        taken.add(os.path.realpath(path))


@contextmanager
def staged(paths: Iterable[StrPath], remove: Iterable[Path] = ()) -> Iterator[dict[Any, Path]]:
    """Map each of `paths` to a temporary path of the same name; move them in place on success.

    They are moved in the order given, after the files in `remove` have been deleted. On an
    exception nothing is moved or deleted, and the temporary files go.
    """
    with ExitStack() as cleanup:
        folders: dict[Path, Path] = {}
        temporary: dict[Any, Path] = {}
        for path in paths:
            parent = Path(path).parent
            if parent not in folders:
                folders[parent] = hidden_folder(parent)
                cleanup.callback(shutil.rmtree, folders[parent], ignore_errors=True)
            temporary[path] = folders[parent] / Path(path).name
        yield temporary
        for written in temporary.values():
            _flush(written)
        _commit(temporary, list(remove))


def hidden_folder(parent: Path) -> Path:
    """A new folder beside the outputs, because only a move within one file system is atomic.

    It has the usual permissions. On Windows, files made in one of `tempfile`'s stay unreadable to
    everyone else after they are moved out.
    """
    folder = parent / f".neurotpst-{uuid.uuid4().hex[:12]}"
    folder.mkdir()
    return folder


def _commit(temporary: dict[Any, Path], remove: list[Path]) -> None:
    moves = list(temporary.items())
    try:
        for path in remove:
            path.unlink(missing_ok=True)
        for path, written in moves:
            written.replace(path)
    except KeyboardInterrupt:
        # Too late to stop: half a set of outputs would mix two runs.
        _commit({path: written for path, written in moves if written.exists()}, remove)
        raise


def _flush(path: Path) -> None:
    """A network file system may report a full disk only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def is_same_file(first: Path, second: StrPath) -> bool:
    """Whether both exist and are one file, through any link."""
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False


def _check_writable(path: Path) -> None:
    try:
        # Not `exists`, which from Python 3.14 on hides that a name is too long.
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()
        if not path.parent.is_dir():
            cause = f"there is no folder {path.parent}. Create it first"
        elif path.exists() and not path.is_file():
            cause = "it is a folder or a device. Give a file's name"
        elif path.exists() and not os.access(path, os.W_OK):
            cause = "it is write-protected. Choose another name"
        else:
            hidden_folder(path.parent).rmdir()
            return
    except OSError as error:
        cause = f"{error.strerror}. Choose another name or folder"
    raise InputError(f"The output {path} cannot be written: {cause}.")
