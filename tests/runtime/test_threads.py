"""BLAS's limit belongs to the process, and runs in several threads overlap in any order."""

import os
import subprocess
import sys
from contextvars import copy_context

import numpy as np  # noqa: F401  (it loads BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from neurotpst.runtime.compiled import threads
from neurotpst.runtime.machine import thread_count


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


def in_a_new_process(code, **environment):
    env = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")} | environment
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True)
    return run.stdout.decode().split()


def test_runs_in_two_real_threads_leave_blas_as_it_was():
    code = """
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
import numpy, threadpoolctl
from neurotpst.runtime.compiled import threads

def show():
    print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))

show()
runs = [(ThreadPoolExecutor(1), copy_context(), threads(1)) for _ in range(2)]
for thread, context, run in runs:
    thread.submit(context.run, run.__enter__).result()
for thread, context, run in runs:
    thread.submit(context.run, run.__exit__, None, None, None).result()
    runs[1][0].submit(show).result()
"""
    before, between, after = in_a_new_process(code)
    assert (between, after) == ("1", before)


def test_forbidding_joblib_its_processes_leaves_the_threads():
    code = "from neurotpst.runtime.machine import thread_count; print(thread_count(2))"
    assert in_a_new_process(code, JOBLIB_MULTIPROCESSING="0") == [str(thread_count(2))]


def test_the_pools_threads_are_limited_where_each_thread_has_its_own_limit():
    """scikit-learn's OpenMP is such a library, as MKL is."""
    code = """
import numpy, sklearn, threadpoolctl
from neurotpst.runtime import compiled

def limits():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

before = limits()
pool = compiled._pool(0)
pool.submit(int).result()
print(limits() == before)
with compiled.threads(2):
    print(*pool.submit(limits).result())
"""
    assert in_a_new_process(code, OMP_NUM_THREADS="2") == ["True", "1"]
