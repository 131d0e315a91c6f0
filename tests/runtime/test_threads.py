"""BLAS's limit belongs to the process, and runs in several threads overlap in any order."""

from contextvars import copy_context

import numpy as np  # noqa: F401  (it loads BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from neurotpst.runtime.compiled import threads


def limits():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_last_run_to_end_gives_blas_its_threads_back():
    runs = [(copy_context(), threads(1)) for _ in range(2)]
    with threadpool_limits(3):
        before, seen = limits(), []
        for context, run in runs:
            context.run(run.__enter__)
        for context, run in runs:
            context.run(run.__exit__, None, None, None)
            seen.append(limits())
    assert before != {1}
    assert seen == [{1}, before]
