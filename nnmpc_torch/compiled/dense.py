"""Small dense loops. NumPy's own would allocate, and are slow to compile."""

from __future__ import annotations

from typing import Any

import numba
from numba.core import cgutils

from nnmpc_torch.compiled.jit import inlined, inner, lowered
from nnmpc_torch.support.checks import Array


@inlined
def dot(first: Array, second: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@inner
def dots(vector: Array, matrix: Array, rows: int, count: int, factor: float, out: Array) -> None:
    """out += factor · matrix vector, four rows at a time."""
    for block in range(rows // 4):
        i = 4 * block
        a = b = c = d = 0.0
        for j in range(count):
            a += matrix[i, j] * vector[j]
            b += matrix[i + 1, j] * vector[j]
            c += matrix[i + 2, j] * vector[j]
            d += matrix[i + 3, j] * vector[j]
        out[i] += factor * a
        out[i + 1] += factor * b
        out[i + 2] += factor * c
        out[i + 3] += factor * d
    for i in range(rows - rows % 4, rows):
        out[i] += factor * dot(matrix[i], vector, count)


@inlined
def add_scaled(target: Array, factor: float, source: Array, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


def _clear(_typing: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        array = context.make_array(target)(context, builder, arguments[0])
        cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)

    return (numba.void(target), generate) if target.layout == "C" else None


def _copy(_typing: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        into = context.make_array(target)(context, builder, arguments[0])
        given = context.make_array(source)(context, builder, arguments[1])
        cgutils.raw_memmove(builder, into.data, given.data, given.nitems, given.itemsize)

    return (numba.void(target, source), generate) if target.layout == source.layout == "C" else None


@lowered(_clear)
def clear(target: Array) -> None:
    """For a contiguous array."""
    target[...] = 0


@lowered(_copy)
def copy(target: Array, source: Array) -> None:
    """For contiguous arrays of one size."""
    target[...] = source
