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
from numpy.typing import DTypeLike, NDArray

from nnmpc_torch.compiled.arrays import data_and_count
from nnmpc_torch.compiled.jit import lowered
from nnmpc_torch.support.checks import Array

LANES = 8
LINE_BYTES = 64  # a cache line holds the lanes, or twice as many float32 numbers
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


def aligned_zeros(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return zeros that start on a cache line."""
    size = math.prod(shape)
    spare = np.zeros(size + 2 * LANES, dtype)
    first = -address(spare) % LINE_BYTES // spare.itemsize
    return spare[first : first + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


LANES_TYPE = _LanesType()


def spread(builder: Any, value: Any, count: int = LANES) -> Any:
    """Emit a vector that repeats one number."""
    blank = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, count), None))


def _as_lanes(builder: Any, value: Any) -> Any:
    return value if value.type == _VECTOR else spread(builder, value)


def _constant(number: Any, kind: Any = _VECTOR) -> Any:
    return ir.Constant(kind, [number] * LANES)


def _call(builder: Any, name: str, returned: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returned, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(builder: Any, row: Any, start: Any) -> Any:
    place = builder.gep(data_and_count(builder, row)[0], [start])
    return builder.bitcast(place, _VECTOR.as_pointer())


def _window(builder: Any, row: Any, start: Any, end: Any) -> tuple[Any, Any, Any]:
    """Return the address, the alignment and the mask of `row[start:end]`."""
    left = spread(builder, builder.sub(end, start))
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


@_instruction(LANES_TYPE)
def _zero(_builder: Any) -> Any:
    return _VECTOR(None)


def _stored_lanes(context: Any, builder: Any, kind: Any, row: Any, start: Any) -> tuple[Any, Any]:
    """Return the address of the lanes in a row of any kind of number, and their type there."""
    stored = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    place = builder.gep(data_and_count(builder, row)[0], [start])
    return builder.bitcast(place, stored.as_pointer()), stored


def _holds_floats(row: Any) -> bool:
    return bool(row.layout == "C" and row.dtype in (types.float64, types.float32))


def _load(_typing: Any, row: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        place, stored = _stored_lanes(context, builder, row, *values)
        value = builder.load(place, align=row.dtype.bitwidth // 8)
        return value if stored == _VECTOR else builder.fpext(value, _VECTOR)

    return (LANES_TYPE(row, numba.int64), generate) if _holds_floats(row) else None


def _store(_typing: Any, row: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        place, stored = _stored_lanes(context, builder, row, *values[:2])
        rounded = values[2] if stored == _VECTOR else builder.fptrunc(values[2], stored)
        builder.store(rounded, place, align=row.dtype.bitwidth // 8)

    return (numba.void(row, numba.int64, LANES_TYPE), generate) if _holds_floats(row) else None


@_instruction(LANES_TYPE, None, numba.int64, numba.int64)
def _load_part(builder: Any, row: Any, start: Any, end: Any) -> Any:
    window = _window(builder, row, start, end)
    return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *window, _VECTOR(None))


@_instruction(numba.void, None, numba.int64, numba.int64, LANES_TYPE)
def _store_part(builder: Any, row: Any, start: Any, end: Any, value: Any) -> None:
    window = _window(builder, row, start, end)
    _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), value, *window)


@_instruction(numba.float64, LANES_TYPE)
def _total(builder: Any, value: Any) -> Any:
    for half in (4, 2, 1):
        order = ir.Constant(ir.VectorType(_INDEX, LANES), [i ^ half for i in range(LANES)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, _INDEX(0))


def _where_above(_typing: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    given = [
        kind if kind == LANES_TYPE else types.float64 for kind in (first, second, then, otherwise)
    ]

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        if LANES_TYPE in given:
            values = [_as_lanes(builder, value) for value in values]
        above = builder.fcmp_ordered(">", *values[:2], flags=("contract",))
        return builder.select(above, *values[2:])

    return (LANES_TYPE if LANES_TYPE in given else types.float64)(*given), generate


@_instruction(LANES_TYPE, numba.int64, numba.int64, LANES_TYPE, LANES_TYPE)
def _between(builder: Any, start: Any, stop: Any, inside: Any, outside: Any) -> Any:
    places = ir.Constant(ir.VectorType(_WORD, LANES), list(range(LANES)))
    begun, going = (
        builder.icmp_signed(order, places, spread(builder, end))
        for order, end in ((">=", start), ("<", stop))
    )
    return builder.select(builder.and_(begun, going), inside, outside)


@_instruction(LANES_TYPE, LANES_TYPE)
def _nearest_integer(builder: Any, value: Any) -> Any:
    # A sum of this size has no digits after the point. Not every processor can round otherwise.
    large = _constant(1.5 * 2.0**52)
    return builder.fsub(builder.fadd(value, large, flags=("contract",)), large, flags=("contract",))


@_instruction(LANES_TYPE, LANES_TYPE)
def _power_of_two(builder: Any, exponent: Any) -> Any:
    words = ir.VectorType(_WORD, LANES)
    biased = builder.fadd(exponent, _constant(2.0**52 + 1023), flags=("contract",))
    return builder.bitcast(
        builder.shl(builder.bitcast(biased, words), _constant(52, words)), _VECTOR
    )


def _polynomial(_typing: Any, coefficients: Any, x: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        # Estrin's scheme joins the terms in pairs, so few operations wait for each other.
        terms = [spread(builder, term) for term in cgutils.unpack_tuple(builder, values[0])]
        power, flags = values[1], ("contract",)
        while len(terms) > 1:
            highs = [builder.fmul(high, power, flags=flags) for high in terms[1::2]]
            pairs = [builder.fadd(terms[2 * i], high, flags=flags) for i, high in enumerate(highs)]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power, flags=flags)
        return terms[0]

    return LANES_TYPE(coefficients, LANES_TYPE), generate


@_instruction(numba.int64, LANES_TYPE)
def _nonzero_bits(builder: Any, value: Any) -> Any:
    mask = builder.fcmp_unordered("!=", value, _VECTOR(None), flags=("contract",))
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), _WORD)


def _list_bits(_typing: Any, bits: Any, start: Any, listed: Any, found: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        # A word of the table holds the places of its number's bits, one in each byte.
        words = [sum(j << 8 * i for i, j in enumerate(_places(n))) for n in range(2**LANES)]
        content = ir.Constant(ir.ArrayType(_WORD, len(words)), words)
        table = cgutils.global_constant(builder, "places_of_bits", content)
        word = builder.load(builder.gep(table, [_WORD(0), values[0]]))
        place, stored = _stored_lanes(context, builder, listed, *values[2:])
        places = builder.zext(builder.bitcast(word, ir.VectorType(ir.IntType(8), LANES)), stored)
        first = spread(builder, builder.trunc(values[1], _INDEX))
        builder.store(builder.add(places, first), place, align=4)
        return builder.add(values[3], builder.ctpop(values[0]))

    signature = numba.int64(numba.int64, numba.int64, listed, numba.int64)
    return (signature, generate) if listed.dtype == types.uint32 else None


def _places(bits: int) -> list[int]:
    return [place for place in range(LANES) if bits >> place & 1]


@lowered(_zero)
def zero() -> Array:
    return np.zeros(LANES)


@lowered(_load)
def load(row: Array, start: int) -> Array:
    """Read the lanes from `start` on, from a row of either precision, padded to whole lanes."""
    return row[start : start + LANES].reshape(LANES).astype(np.float64)


@lowered(_store)
def store(row: Array, start: int, value: Array) -> None:
    """Write the lanes from `start` on, into a row of either precision, padded to whole lanes."""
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
def where_above(first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """Choose lane by lane. A float stands for equal lanes, and four floats give a float."""
    return np.where(first > second, then, otherwise)[()]


@lowered(_between)
def between(start: int, stop: int, inside: Array, outside: Array) -> Array:
    """Take the lanes from `start` to before `stop` from `inside`, and the others from `outside`."""
    places = np.arange(LANES)
    return np.where((start <= places) & (places < stop), inside, outside)


@lowered(_nearest_integer)
def nearest_integer(value: Array) -> Array:
    """Round numbers whose size is below 2⁵¹."""
    return np.rint(value)


@lowered(_power_of_two)
def power_of_two(exponent: Array) -> Array:
    """Raise 2 to whole powers up to 1023. The least allowed is −1023, which gives zero."""
    return np.where(exponent == -1023, 0.0, np.exp2(exponent))


@lowered(_polynomial)
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Sum a power series, whose constant term comes first."""
    return np.asarray(np.polyval(coefficients[::-1], x), np.float64)


@lowered(_nonzero_bits)
def nonzero_bits(value: Array) -> int:
    """Return a number whose bit j says that lane j is not zero."""
    return sum(1 << int(place) for place in np.flatnonzero(value))


@lowered(_list_bits)
def list_bits(bits: int, start: int, listed: NDArray[np.uint32], found: int) -> int:
    """Append `start` plus each bit's place to the `found` entries of a list, and return its length.

    All of the next `LANES` entries are overwritten.
    """
    places = _places(bits)
    listed[found : found + LANES] = start + np.array(places + [0] * (LANES - len(places)))
    return found + len(places)


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        both = [_as_lanes(builder, value) for value in values]
        return getattr(builder, instruction)(*both, flags=("contract",))

    def infer(_context: Any) -> Callable[..., Any]:
        return lambda a, b: (
            LANES_TYPE if LANES_TYPE in (a, b) and {a, b} <= {LANES_TYPE, types.float64} else None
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
    return lambda value: LANES_TYPE if value == LANES_TYPE else None


@lower_builtin(abs, _LanesType)
def _abs(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    return _call(builder, "llvm.fabs.v8f64", _VECTOR, *values)
