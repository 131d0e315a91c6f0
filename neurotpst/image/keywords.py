"""Joining a function's visible keywords to the options, which hold their checks and their help."""

import re
from collections.abc import Callable
from difflib import get_close_matches
from functools import wraps
from inspect import cleandoc, signature
from textwrap import fill
from typing import ParamSpec, TypeVar

from neurotpst.errors import InputError
from neurotpst.options import OPTIONS, Option

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_INDENT = "    "


def takes_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Put each option's help at ``{options}`` in the docstring, and catch misspelt keywords."""
    names = list(signature(function).parameters)

    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in (name for name in keywords if name not in names):
            near = get_close_matches(name, names, n=1, cutoff=0.5)
            hint = f"Did you mean {near[0]}?" if near else f"They are: {', '.join(names)}."
            raise InputError(f"There is no setting called {name}. {hint}")
        return function(*arguments, **keywords)

    entries = "\n".join(map(_entry, OPTIONS.values()))
    checked.__doc__ = cleandoc(function.__doc__ or "").replace("{options}", entries)
    return checked


def _entry(option: Option) -> str:
    meaning = option.help
    if option.kind == "switch":
        meaning = f"If {not option.default}: {meaning[0].lower()}{meaning[1:]}"
    if option.flag:
        meaning += f" The command's flag is {option.flag}."
    meaning = re.sub(r"--[a-z-]+", r"``\g<0>``", meaning)
    text = fill(
        meaning, 88, initial_indent=_INDENT, subsequent_indent=_INDENT, break_on_hyphens=False
    )
    return f"{option.name} : {option.expected}, default={option.default!r}\n{text}"
