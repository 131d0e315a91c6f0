"""Counters that threads share inside a kernel.

Waking a thread through Python costs as much as a tenth of a solver step, and a step has five
phases. With these, threads stay in the kernel for several steps and hand the work out themselves.
"""

import sys
from typing import Any

from numba import types
from numba.extending import intrinsic

from neurotpst.arrays import Ints
from neurotpst.runtime.compiled import inner_kernel

_give_way = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)


@intrinsic
def fetch_add(_typing: Any, counter: Any, amount: Any) -> Any:
    """Add to ``counter[0]``, an int64, in one indivisible step, and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, arguments[1], "acq_rel")

    return types.int64(counter, types.int64), generate


@inner_kernel
def wait_for(counter: Ints, value: int) -> None:
    """Return once the counter has reached `value`, leaving the core to whoever needs it."""
    while fetch_add(counter, 0) < value:
        _give_way()
