"""The arrays that kernels see: contiguous, and never indexed from the end.

Numba's own indexing allows for any layout and for negative indices. That takes some forty
instructions at each access, which are most of the compile time, and it keeps loops from being
vectorised. Here an index is a number from 0, a slice has no step, and neither is checked.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model

_WORD = ir.IntType(64)
_COUNT, _DATA, _SHAPE, _STRIDES = 2, 4, 5, 6  # fields of Numba's array struct


class Dense(types.Array):
    def __init__(self, dtype: types.Type, ndim: int) -> None:
        super().__init__(dtype, ndim, "C", name=f"dense({dtype}, {ndim}d)")

    def copy(self, *given: Any, **changes: Any) -> Any:
        return densified(super().copy(*given, **changes))

    def can_convert_from(self, _context: Any, other: types.Type) -> Any:
        return Conversion.safe if densified(other) == self else None


register_model(Dense)(models.ArrayModel)


def densified(kind: types.Type) -> types.Type:
    is_contiguous = isinstance(kind, types.Array) and kind.layout == "C"
    return Dense(kind.dtype, kind.ndim) if is_contiguous else kind  # type: ignore[attr-defined]


def assemble(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """Return an array that owns nothing."""
    size = kind.dtype.bitwidth // 8
    array = ir.Constant(context.get_value_type(kind), None)
    array, count = builder.insert_value(array, data, _DATA), None
    for axis in reversed(range(kind.ndim)):
        stride = _WORD(size) if count is None else builder.mul(count, _WORD(size))
        array = builder.insert_value(array, shape[axis], [_SHAPE, axis])
        array = builder.insert_value(array, stride, [_STRIDES, axis])
        count = shape[axis] if count is None else builder.mul(count, shape[axis])
    return builder.insert_value(array, count, _COUNT)


def data_and_count(builder: Any, array: Any) -> tuple[Any, Any]:
    return builder.extract_value(array, _DATA), builder.extract_value(array, _COUNT)


def shape_of(builder: Any, kind: Any, array: Any) -> list[Any]:
    return [builder.extract_value(array, [_SHAPE, axis]) for axis in range(kind.ndim)]


def _locate(
    context: Any, builder: Any, kinds: tuple[Any, ...], array: Any, index: Any
) -> tuple[Any, list[Any]]:
    """Return the address and the shape of `array[index]`. Only its last entry may be a slice."""
    entries = [(kinds[1], index)]
    if isinstance(kinds[1], types.BaseTuple):
        given: Any = kinds[1]
        entries = [(kind, builder.extract_value(index, i)) for i, kind in enumerate(given)]
    offset, shape = None, []
    for axis in range(kinds[0].ndim):
        sliced = axis < len(entries) and isinstance(entries[axis][0], types.SliceType)
        needed = axis > 0 or sliced
        length = builder.extract_value(array, [_SHAPE, axis]) if needed else None
        offset = offset and builder.mul(offset, length, flags=["nsw"])
        if axis >= len(entries):
            shape.append(length)
            continue
        kind, place = entries[axis]
        if not sliced:
            place = context.cast(builder, place, kind, types.int64)
        elif kind.has_step or axis + 1 < len(entries):
            raise TypeError("In a kernel only the last index may be a slice, and has no step.")
        else:
            place, stop = builder.extract_value(place, 0), builder.extract_value(place, 1)
            stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
            shape.append(builder.sub(stop, place))
        offset = place if offset is None else builder.add(offset, place, flags=["nsw"])
    return builder.gep(builder.extract_value(array, _DATA), [offset], inbounds=True), shape


@lower_builtin(operator.getitem, Dense, types.Integer)
@lower_builtin(operator.getitem, Dense, types.SliceType)
@lower_builtin(operator.getitem, Dense, types.BaseTuple)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, shape = _locate(context, builder, signature.args, *arguments)
    if not shape:
        return builder.load(address)
    return assemble(context, builder, signature.return_type, address, shape)


@lower_builtin(operator.setitem, Dense, types.Any, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, shape = _locate(context, builder, signature.args, *arguments[:2])
    if shape:
        raise TypeError("A kernel assigns one entry at a time. Use `copy` or `clear`.")
    kind = signature.args[0].dtype
    builder.store(context.cast(builder, arguments[2], signature.args[2], kind), address)
    return context.get_dummy_value()


@lower_builtin(len, Dense)
def _length(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [_SHAPE, 0])


@lower_cast(types.Array, Dense)
def _as_dense(_context: Any, _builder: Any, _given: Any, _wanted: Any, array: Any) -> Any:
    return array
