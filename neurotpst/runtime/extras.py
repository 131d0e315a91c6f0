"""Importing the packages that only an extra installs."""

from importlib import import_module
from typing import Any

from neurotpst.errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}, which cannot be imported ({error}). "
            f'Install it with: pip install "/path/to/neurotpst[{extra}]"'
        ) from error
