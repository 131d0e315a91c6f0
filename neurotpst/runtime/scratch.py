"""Small working arrays inside kernels that may not allocate."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


@intrinsic
def scratch(_typing: Any, shape: Any, dtype: Any) -> Any:
    """Like ``np.empty(shape, dtype)`` for a tuple `shape`, but on the stack.

    It lasts until the kernel returns, so keep it to a few kilobytes, and out of loops.
    """
    array_type = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
        lengths = [context.cast(builder, length, kind, types.intp) for length, kind in given]
        element = context.get_data_type(array_type.dtype)
        size = context.get_constant(types.intp, context.get_abi_sizeof(element))
        count, strides = context.get_constant(types.intp, 1), []
        for length in reversed(lengths):
            strides.append(builder.mul(count, size))
            count = builder.mul(count, length)
        array = context.make_array(array_type)(context, builder)
        populate_array(array, builder.alloca(element, count), lengths, strides[::-1], size, None)
        return array._getvalue()

    return array_type(shape, dtype), generate
