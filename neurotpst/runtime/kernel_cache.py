"""Keeping compiled kernels on disk, in place of numba's own index files.

numba checks only the file that a kernel stands in, and updates its index with no lock. Here each
compiled kernel is one file, named after all that went into it, checksummed, and moved into place
whole. Runs at once can only write the same thing, so they need no lock, which a cluster's file
system might not honour. A file that cannot be read or written costs a compilation and no more.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize, types
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

from neurotpst.runtime.fingerprint import digest, fingerprint

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_for(function: Callable[..., Any], flags: dict[str, Any]) -> Any:
    """A cache for `function` in numba's usual folders, or else in a temporary one, or none."""
    with suppress(RuntimeError):
        return _KernelCache(function, flags)
    # Neither the install nor the home folder can be written, as in a container.
    with suppress(RuntimeError, OSError):
        numba.config.CACHE_DIR = str(private_temporary_folder())
        return _KernelCache(function, flags)
    return NullCache()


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

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        super().__init__(function)
        self._function, self._flags = function, flags
        module = function.__module__.rpartition(".")[2]
        self._stem = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own cache loads everything that compiling needs here, which takes half a second.
        rtsys.initialize(context)
        path = self._path(signature, context.codegen())
        # Whatever is wrong with the file, compiling replaces it.
        with suppress(Exception):
            stored = path.read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                return self._impl.rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        path = self._path(signature, compiled.codegen)
        payload = serialize.dumps(self._impl.reduce(compiled))
        partial = path.with_suffix(f".{uuid.uuid4().hex[:12]}")
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._remove_outdated()
            try:
                partial.write_bytes(_checksum(path, payload) + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    @cached_property
    def _version(self) -> str:
        """Taken at the first call, when the kernels that this one calls have been defined."""
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT)
        return fingerprint((self._function, self._flags, numba.__version__, settings))

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = digest(repr(([*map(_described, signature)], codegen.magic_tuple())).encode())
        return Path(self.cache_path, f"{self._stem}.{self._version}.{variant}.nbc")

    def _remove_outdated(self) -> None:
        for path in Path(self.cache_path).glob(f"{self._stem}.*"):
            if self._version not in path.name:
                with suppress(OSError):
                    path.unlink()


def _checksum(path: Path, payload: bytes) -> bytes:
    """The name counts too, so that one kernel's file never passes for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _described(argument: Any) -> Any:
    """A type's name, with the fields of named tuples, which numba's names leave out."""
    parts = [*map(_described, argument)] if isinstance(argument, types.BaseTuple) else []
    return str(argument), getattr(argument, "fields", None), parts
