"""Small dense loops. NumPy's own would allocate, and are slow to compile."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numpy.typing import NDArray

from nnmpc_torch.compiled.jit import inlined, inner, lowered
from nnmpc_torch.compiled.lanes import LANES, load, plus_scaled, store, zero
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


@inner
def list_nonzero(x: Array, count: int, listed: NDArray[np.uint32]) -> int:
    """Fill `listed` with where x is not zero, and return how many such places there are."""
    found = np.uint64(0)
    for j in range(count):  # without a branch, which could not be predicted
        listed[found] = j
        found += np.uint64(x[j] != 0.0)
    return int(np.int64(found))


@inner
def combine(x: Array, right: Array, listed: NDArray[np.uint32], columns: int, out: Array) -> None:
    """out = x right, summed over the `listed` rows of `right` alone."""
    for j in range(0, columns, 4 * LANES):
        a = b = c = d = zero()
        for i in listed:
            factor, row = x[i], right[i]
            a = plus_scaled(a, factor, load(row, j, columns))
            b = plus_scaled(b, factor, load(row, j + LANES, columns))
            c = plus_scaled(c, factor, load(row, j + 2 * LANES, columns))
            d = plus_scaled(d, factor, load(row, j + 3 * LANES, columns))
        store(out, j, columns, a)
        store(out, j + LANES, columns, b)
        store(out, j + 2 * LANES, columns, c)
        store(out, j + 3 * LANES, columns, d)


@inner
def multiply(
    left: Array, right: Array, listed: NDArray[np.uint32], columns: int, out: Array
) -> None:
    """`combine` for every row of `left`, three at a time."""
    last = len(left) - 1
    for j in range(0, columns, 2 * LANES):
        for first in range(0, last + 1, 3):
            second, third = min(first + 1, last), min(first + 2, last)
            x, y, z = left[first], left[second], left[third]
            a = b = c = d = e = f = zero()
            for i in listed:
                near, far = load(right[i], j, columns), load(right[i], j + LANES, columns)
                a, b = plus_scaled(a, x[i], near), plus_scaled(b, x[i], far)
                c, d = plus_scaled(c, y[i], near), plus_scaled(d, y[i], far)
                e, f = plus_scaled(e, z[i], near), plus_scaled(f, z[i], far)
            store(out[first], j, columns, a)
            store(out[first], j + LANES, columns, b)
            store(out[second], j, columns, c)
            store(out[second], j + LANES, columns, d)
            store(out[third], j, columns, e)
            store(out[third], j + LANES, columns, f)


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
