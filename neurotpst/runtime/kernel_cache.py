"""Keeping compiled kernels on disk. Nothing else uses numba's private interfaces.

numba's own cache would run stale kernels, since it checks only the file that one stands in, and it
updates its index with no lock. Here each compiled kernel is one file, named after all the source
that its module imports, checksummed, and moved into place whole. Runs at once can only write the
same thing. Whatever fails here costs a compilation and no more. docs/architecture.md gives what
this file saves.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from neurotpst.runtime.messages import logger

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*|.*)", re.MULTILINE)


def keep_on_disk(dispatcher: Any) -> Any:
    """Give it a cache in numba's usual folders, or else in a temporary one, or none."""
    with suppress(Exception):
        try:
            dispatcher._cache = _KernelCache(dispatcher.py_func)
        except RuntimeError:
            # Neither the install nor the home folder can be written, as in a container.
            numba.config.CACHE_DIR = str(private_temporary_folder())
            dispatcher._cache = _KernelCache(dispatcher.py_func)
    return dispatcher


def private_temporary_folder() -> Path:
    """A folder that only this user can write: cached kernels are code."""
    folder = Path(tempfile.gettempdir()) / "neurotpst-kernels"
    if not hasattr(os, "getuid"):
        # Windows gives each user a temporary folder of their own, and its modes mean nothing.
        folder.mkdir(exist_ok=True)
        return folder
    folder = folder.with_name(f"{folder.name}-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} can be written by another user")
    return folder


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """numba still finds the folder, and turns a kernel into data and back."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        module = function.__module__
        settings = (numba.config.BOUNDSCHECK, int(numba.config.OPT))
        names = module.rpartition(".")[2], function.__name__, sys.implementation.cache_tag
        self._stem = ".".join(names)
        # Now, while the files are the ones that were imported.
        self._version = _digest((sorted(_sources(module)), numba.__version__, settings))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            # numba's own cache loads here all that compiling needs.
            rtsys.initialize(context)
            path = self._path(signature, context.codegen())
            stored = path.read_bytes()
            checksum = stored[:_CHECKSUM_BYTES]
            payload = stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                return self._impl.rebuild(context, pickle.loads(payload))
        _tell_of_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if not self._impl.check_cachable(compiled):
                return
            path = self._path(signature, compiled.codegen)
            payload = serialize.dumps(self._impl.reduce(compiled))
            partial = path.with_suffix(f".{uuid.uuid4().hex[:12]}")
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(_checksum(path, payload) + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            for other in path.parent.glob(f"{self._stem}.*"):
                if self._version not in other.name:
                    other.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = _digest(([*map(str, signature)], codegen.magic_tuple()))
        return Path(self.cache_path, f"{self._stem}.{self._version}.{variant}.nbc")


@cache
def _sources(module: str) -> frozenset[str]:
    """Digests of a module's file, and of all that it imports from its package, however far."""
    text = Path(sys.modules[module].__file__ or "").read_text("utf-8")
    names = {
        name
        for parent, imported in _IMPORT.findall(text)
        if parent.partition(".")[0] == module.partition(".")[0]
        for name in (parent, *(f"{parent}.{child}" for child in re.findall(r"\w+", imported)))
        if name in sys.modules and not hasattr(sys.modules[name], "__path__")
    }
    return frozenset([_digest(text)]).union(*map(_sources, names))


@cache
def _tell_of_compiling() -> None:
    logger.info("Compiling kernels for this machine. Later runs skip this step.")


def _digest(value: Any) -> str:
    """Short enough for a file's name on Windows."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _checksum(path: Path, payload: bytes) -> bytes:
    """The name counts too, so that one kernel's file never passes for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()
