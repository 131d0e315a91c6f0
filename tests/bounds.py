"""Bounds that are aimed at and not met."""

import pytest


def missed(*values, reason):
    """A case that must fail. A wider bound often stands beside it, so that nothing gets worse."""
    return pytest.param(*values, marks=pytest.mark.xfail(strict=True, reason=reason))
