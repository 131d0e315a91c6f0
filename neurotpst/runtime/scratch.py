"""Small working arrays inside kernels that may not allocate."""

from itertools import accumulate
from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def scratch(_typing: Any, shape: Any, dtype: Any) -> Any:
    """Like ``np.empty(shape, dtype)`` for a tuple `shape`, but on the stack.

    It lasts until the kernel returns, so keep it to a few kilobytes, and out of loops.
    """
    array_type, sizes = (
        types.Array(dtype.dtype, len(shape), "C"),
        types.UniTuple(types.intp, len(shape)),
    )

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lengths = [builder.extract_value(arguments[0], axis) for axis in range(len(shape))]
        array = context.make_array(array_type)(context, builder)
        array.itemsize = size = context.get_constant(types.intp, dtype.dtype.bitwidth // 8)
        *steps, count = accumulate(lengths[::-1], builder.mul, initial=size.type(1))
        array.nitems, array.shape = count, arguments[0]
        array.strides = context.make_tuple(
            builder, sizes, [builder.mul(n, size) for n in steps[::-1]]
        )
        array.data = builder.alloca(context.get_data_type(dtype.dtype), count)
        return array._getvalue()

    return array_type(sizes, dtype), generate
