"""A digest of all that a kernel is compiled from: its code, what it calls, and its constants.

It is taken from the objects in memory, so an edit elsewhere in a file changes nothing, and nor
does an upgrade under a running process.
"""

import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

_PACKAGE = __name__.partition(".")[0]


def digest(content: bytes) -> str:
    """Short enough for a file's name on Windows."""
    return hashlib.sha256(content).hexdigest()[:16]


def fingerprint(value: Any) -> str:
    """The same in every process, for as long as `value` would compile to the same code."""
    return digest(repr(_plain(value, set())).encode())


def remember_intrinsics(namespace: dict[str, Any]) -> None:
    """Read the sources of a module's intrinsics now, while they are the ones that were imported."""
    for value in namespace.values():
        if isinstance(value, _Intrinsic):
            _plain(value, set())


def _plain(value: Any, seen: set[FunctionType]) -> Any:
    """`value` as nested lists of what has a stable and complete `repr`."""
    match value:
        case Dispatcher():
            return _plain((value.py_func, value.targetoptions), seen)
        case _Intrinsic():
            # Its file also registers types and operators, which no name in a kernel leads to.
            return value.__name__, _file_digest(value._defn.__code__.co_filename)
        case FunctionType() | CodeType():
            return _plain(_ingredients(value, seen), seen)
        case np.ndarray():
            return str(value.dtype), value.shape, digest(value.tobytes())
        case dict():
            return _plain(sorted(value.items()), seen)
        case tuple() | list():
            return getattr(value, "_fields", ()), [_plain(item, seen) for item in value]
        case set() | frozenset():
            return sorted(map(repr, value))
        case _:
            return _named(value)


def _named(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return value.__name__
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__, getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
    return repr(value), getattr(value, "sig", None)


def _ingredients(source: FunctionType | CodeType, seen: set[FunctionType]) -> list[Any]:
    if isinstance(source, CodeType):
        return [source.co_code, source.co_consts, source.co_names, source.co_varnames]
    if source in seen or source.__module__.partition(".")[0] in ("numba", "numpy"):
        return [source.__qualname__]
    seen.add(source)
    closure = [cell.cell_contents for cell in source.__closure__ or ()]
    used = [*_looked_up(sorted({*_names(source.__code__)}), source.__globals__)]
    return [source.__code__, source.__defaults__, closure, used]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _looked_up(names: list[str], namespace: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """What the names stand for, also as attributes of the package's modules."""
    for name in filter(namespace.__contains__, names):
        value = namespace[name]
        yield name, value
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] == _PACKAGE:
            yield from _looked_up([other for other in names if other != name], vars(value))


@cache
def _file_digest(name: str) -> str:
    return digest(Path(name).read_bytes())
