"""Eight floats at once, in vector registers.

A compiler vectorises a loop along one array well enough, but does not keep a block of a matrix
product in registers. These few operations let `dense.py` do that by hand.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model

from nnmpc_torch.compiled.jit import lowered
from nnmpc_torch.support.checks import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX, _WORD = ir.IntType(32), ir.IntType(64)


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES)
    first = -spare.ctypes.data // 8 % LANES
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


def _window(context: Any, builder: Any, row: Any, arguments: Any) -> tuple[Any, Any, Any]:
    """(address, alignment, mask) of `row[start:end]`."""
    data = context.make_array(row)(context, builder, arguments[0]).data
    left = _spread(builder, builder.sub(arguments[2], arguments[1]))
    mask = builder.icmp_signed("<", ir.Constant(left.type, list(range(LANES))), left)
    address = builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())
    return address, _INDEX(8), mask


def _zero(_typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


def _load(_typing: Any, row: Any, _start: Any, _end: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        window = _window(context, builder, row, arguments)
        return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *window, _VECTOR(None))

    return (_LANES(row, numba.int64, numba.int64), generate) if row.layout == "C" else None


def _store(_typing: Any, row: Any, _start: Any, _end: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        window = _window(context, builder, row, arguments)
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), arguments[3], *window)

    signature = numba.void(row, numba.int64, numba.int64, _LANES)
    return (signature, generate) if row.layout == "C" else None


def _plus_scaled(_typing: Any, _total: Any, _factor: Any, _value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total, factor, value = arguments
        return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, _spread(builder, factor), value, total)

    return _LANES(_LANES, numba.float64, _LANES), generate


@lowered(_zero)
def zero() -> Array:
    return np.zeros(LANES)


@lowered(_load)
def load(row: Array, start: int, end: int) -> Array:
    """The lanes from `start` on, with zeros from `end` on."""
    part = row[start : min(start + LANES, end)]
    return np.r_[part, np.zeros(LANES - len(part))]


@lowered(_store)
def store(row: Array, start: int, end: int, value: Array) -> None:
    """Write the lanes from `start` on, as far as `end`."""
    part = row[start : min(start + LANES, end)]
    part[:] = value[: len(part)]


@lowered(_plus_scaled)
def plus_scaled(total: Array, factor: float, value: Array) -> Array:
    return total + factor * value
