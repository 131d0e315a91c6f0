"""A row of an (n, width) array as one SIMD value inside kernels.

A sparse sweep costs little more for sixteen right-hand sides than for one if each row stays in a
vector register. numba does not vectorise such loops by itself, so the type is spelled out here;
LLVM lowers it to whatever the processor has. The width travels as the length of a tuple, which
numba knows when it compiles.
"""

import operator
from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from neurotpst.arrays import Floats

Width = tuple[int, ...]
# Sixteen numbers in single precision fill a vector register of the widest kind.
WIDE = (0,) * 16
_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Floats:
    """Zeros that start on a cache line. In NumPy's own, every wide row would straddle two."""
    size = np.dtype(dtype).itemsize * prod(shape)
    room = np.zeros(size + _CACHE_LINE, dtype=np.uint8)
    aligned: Floats = room[-room.ctypes.data % _CACHE_LINE :][:size].view(dtype)
    return aligned.reshape(shape)


class Lanes(types.Type):  # type: ignore[misc]
    """numba's type for `width` numbers of one `dtype`."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any, lanes: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(row, row.type(lanes.width))])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


@intrinsic
def load(_typing: Any, array: Any, row: Any, width: Any) -> Any:
    """``array[row]``, of a C-ordered array."""
    lanes = Lanes(array.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments, lanes), align=4)

    return lanes(array, row, width), generate


def _pointer_at(context: Any, builder: Any, signature: Any, arguments: Any, lanes: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = builder.gep(data, [arguments[1]])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


@intrinsic
def load_at(_typing: Any, array: Any, start: Any, width: Any) -> Any:
    """The numbers of a flat array from any `start` on."""
    lanes = Lanes(array.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer_at(context, builder, signature, arguments, lanes), align=4)

    return lanes(array, start, width), generate


@intrinsic
def store_at(_typing: Any, array: Any, start: Any, value: Any) -> Any:
    """Undo `load_at`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer_at(context, builder, signature, arguments, value)
        builder.store(arguments[2], pointer, align=4)

    return (types.void(array, start, value), generate) if array.dtype == value.dtype else None


@intrinsic
def zeros(_typing: Any, width: Any) -> Any:
    """Lanes of 0 in single precision."""
    lanes = Lanes(types.float32, len(width))
    return lanes(width), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    """``array[row] = value``, of a C-ordered array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _row_pointer(context, builder, signature, arguments, value)
        builder.store(arguments[2], pointer, align=4)

    return (types.void(array, row, value), generate) if array.dtype == value.dtype else None


@intrinsic
def prefetch(_typing: Any, array: Any, row: Any, width: Any) -> Any:
    """Ask for ``array[row]`` to be in the cache soon. A row beyond the array does no harm."""
    lanes = Lanes(array.dtype, len(width))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _row_pointer(context, builder, signature, arguments, lanes)
        address = builder.bitcast(pointer, ir.IntType(8).as_pointer())
        # To be read, kept in every level, and data.
        options = [ir.IntType(32)(option) for option in (0, 3, 1)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (address, *options)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *options])

    return types.void(array, row, width), generate


@intrinsic
def widen(_typing: Any, value: Any) -> Any:
    """The same lanes in double precision, for long sums."""
    wide = Lanes(types.float64, value.width)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fpext(arguments[0], context.get_value_type(wide))

    return wide(value), generate


@intrinsic
def where_bit(_typing: Any, value: Any, flags: Any, row: Any, bit: Any) -> Any:
    """The lanes of `value` for which the bytes ``flags[row]`` have this `bit`, and else 0."""
    of_flags = Lanes(types.uint8, value.width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        of_row = types.void(*signature.args[1:3])
        pointer = _row_pointer(context, builder, of_row, arguments[1:3], of_flags)
        bytes_ = builder.load(pointer, align=1)
        wanted = context.cast(builder, arguments[3], signature.args[3], types.uint8)
        bits = builder.and_(bytes_, _broadcast(builder, wanted, bytes_.type))
        is_set = builder.icmp_unsigned("!=", bits, bytes_.type(None))
        return builder.select(is_set, arguments[0], arguments[0].type(None))

    return value(value, flags, row, bit), generate


def _window(offset: Callable[[int], int]) -> Any:
    """An operation that picks lanes from two rows side by side, from ``offset(width)`` on."""

    @intrinsic
    def window(_typing: Any, first: Any, second: Any) -> Any:
        start = offset(first.width)
        picked = ir.VectorType(ir.IntType(32), first.width)([*range(start, start + first.width)])

        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.shuffle_vector(*arguments, picked)

        return first(first, second), generate

    return window


# Each lane's successor, from a row and the next; its predecessor, from the row before and a row.
successors = _window(lambda _: 1)
predecessors = _window(lambda width: width - 1)


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        places = map(ir.IntType(32), range(value.width))
        return reduce(builder.fadd, [builder.extract_element(arguments[0], at) for at in places])

    return value.dtype(value), generate


def _broadcast(builder: Any, scalar: Any, vector_type: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(vector_type(ir.Undefined), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, vector_type.count)(None))


def _define(operation: Any, instruction: str) -> None:
    """Give lanes an arithmetic operation, with lanes or a number on its left."""

    @type_callable(operation)
    def result_type(_typing: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            fits = isinstance(right, Lanes) and (left == right or isinstance(left, types.Float))
            return right if fits else None

        return typer

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, types.Float, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if isinstance(signature.args[0], types.Float):
            number = context.cast(builder, left, signature.args[0], signature.args[1].dtype)
            left = _broadcast(builder, number, right.type)
        return getattr(builder, instruction)(left, right, flags=["contract", "reassoc", "nsz"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
