"""Eight floats at once, in vector registers.

A compiler vectorises one long loop well enough, but its set-up costs more than a short loop does,
and it does not keep a block of a matrix product in registers. So the hottest loops work on lanes.
Those take `+`, `−`, `*` and `/`, with each other or with a float, just as NumPy arrays do.
"""

from __future__ import annotations

import ctypes
import math
import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from nnmpc_torch.compiled.arrays import data_and_count
from nnmpc_torch.compiled.jit import lowered
from nnmpc_torch.support.checks import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX, _WORD = ir.IntType(32), ir.IntType(64)


def padded(count: int) -> int:
    """Round `count` up to whole lanes."""
    return -(-int(count) // LANES) * LANES


def address(array: Any) -> int:
    """Return where a contiguous array's numbers start in memory."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # a third of the time of .ctypes
    except (TypeError, ValueError):  # the array is read-only, or empty
        return int(array.ctypes.data)


def with_padding(rows: Array) -> Array:
    """Return a copy whose rows are filled with zeros to whole lanes."""
    wide = aligned_zeros(*rows.shape[:-1], padded(rows.shape[-1]))
    wide[..., : rows.shape[-1]] = rows
    return wide


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES)
    first = -address(spare) // 8 % LANES
    return spare[first : first + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def _spread(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _call(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returned, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(builder: Any, row: Any, start: Any) -> Any:
    place = builder.gep(data_and_count(builder, row)[0], [start])
    return builder.bitcast(place, _VECTOR.as_pointer())


def _window(builder: Any, row: Any, start: Any, end: Any) -> tuple[Any, Any, Any]:
    """Return the address, the alignment and the mask of `row[start:end]`."""
    left = _spread(builder, builder.sub(end, start))
    mask = builder.icmp_signed("<", ir.Constant(left.type, list(range(LANES))), left)
    return _address(builder, row, start), _INDEX(8), mask


def _instruction(returned: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a typer for `lowered` from what emits the code. A kind of None is a row of floats."""

    def typer_for(emit: Callable[..., Any]) -> Any:
        def typer(_typing: Any, *given: Any) -> Any:
            rows = [own for kind, own in zip(kinds, given, strict=True) if kind is None]
            if any(row.layout != "C" or row.dtype != types.float64 for row in rows):
                return None
            signature = returned(*(kind or own for kind, own in zip(kinds, given, strict=True)))
            return signature, lambda _context, builder, _signature, values: emit(builder, *values)

        # Numba matches a call's arguments against this signature.
        return wraps(emit)(typer)

    return typer_for


@_instruction(_LANES)
def _zero(_builder: Any) -> Any:
    return _VECTOR(None)


@_instruction(_LANES, None, numba.int64)
def _load(builder: Any, row: Any, start: Any) -> Any:
    return builder.load(_address(builder, row, start), align=8)


@_instruction(numba.void, None, numba.int64, _LANES)
def _store(builder: Any, row: Any, start: Any, value: Any) -> None:
    builder.store(value, _address(builder, row, start), align=8)


@_instruction(_LANES, None, numba.int64, numba.int64)
def _load_part(builder: Any, row: Any, start: Any, end: Any) -> Any:
    window = _window(builder, row, start, end)
    return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *window, _VECTOR(None))


@_instruction(numba.void, None, numba.int64, numba.int64, _LANES)
def _store_part(builder: Any, row: Any, start: Any, end: Any, value: Any) -> None:
    window = _window(builder, row, start, end)
    _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), value, *window)


@_instruction(numba.float64, _LANES)
def _total(builder: Any, value: Any) -> Any:
    for half in (4, 2, 1):
        order = ir.Constant(ir.VectorType(_INDEX, LANES), [i ^ half for i in range(LANES)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, _INDEX(0))


@_instruction(_LANES, _LANES, _LANES, _LANES, _LANES)
def _where_above(builder: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), then, otherwise)


@lowered(_zero)
def zero() -> Array:
    return np.zeros(LANES)


@lowered(_load)
def load(row: Array, start: int) -> Array:
    """Read the lanes from `start` on, from a row that is padded to whole lanes."""
    return row[start : start + LANES].reshape(LANES).copy()


@lowered(_store)
def store(row: Array, start: int, value: Array) -> None:
    """Write the lanes from `start` on, into a row that is padded to whole lanes."""
    row[start : start + LANES] = value


@lowered(_load_part)
def load_part(row: Array, start: int, end: int) -> Array:
    """Read the lanes from `start` on, with zeros from `end` on."""
    part = _part(row, start, end)
    return np.concatenate([part, np.zeros(LANES - len(part))])


@lowered(_store_part)
def store_part(row: Array, start: int, end: int, value: Array) -> None:
    """Write the lanes from `start` on, as far as `end`."""
    part = _part(row, start, end)
    part[:] = value[: len(part)]


def _part(row: Array, start: int, end: int) -> Array:
    return row[start : min(start + LANES, end)] if start < end else row[:0]


@lowered(_total)
def total(value: Array) -> float:
    return float(value.sum())


@lowered(_where_above)
def where_above(first: Array, second: Array, then: Array, otherwise: Array) -> Array:
    return np.where(first > second, then, otherwise)


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def emit(_context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = [
            value if kind == _LANES else _spread(builder, value)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return getattr(builder, instruction)(*both, flags=("contract",))

    def infer(_context: Any) -> Callable[..., Any]:
        return lambda a, b: (
            _LANES if _LANES in (a, b) and {a, b} <= {_LANES, types.float64} else None
        )

    for operation in operations:
        type_callable(operation)(infer)
        for kinds in (
            (_LanesType, _LanesType),
            (types.Float, _LanesType),
            (_LanesType, types.Float),
        ):
            lower_builtin(operation, *kinds)(emit)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")


@type_callable(abs)
def _infer_abs(_context: Any) -> Callable[..., Any]:
    return lambda value: _LANES if value == _LANES else None


@lower_builtin(abs, _LanesType)
def _abs(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    return _call(builder, "llvm.fabs.v8f64", _VECTOR, *values)
