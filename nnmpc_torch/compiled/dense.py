"""Small dense loops. NumPy's own would allocate, and are slow to compile."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numpy.typing import NDArray

from nnmpc_torch.compiled.arrays import data_and_count
from nnmpc_torch.compiled.jit import inlined, inner, lowered, shared, vectorised
from nnmpc_torch.compiled.lanes import (
    LANES,
    list_bits,
    load,
    load_part,
    nonzero_bits,
    store,
    store_part,
    total,
    zero,
)
from nnmpc_torch.compiled.tiles import TILE_ROWS, multiply_tile
from nnmpc_torch.support.checks import Array

_FEW = 10  # entries, up to which a plain loop is faster than one over lanes


@inlined
def wide_dot(first: Array, second: Array, count: int) -> float:
    """Return the sum of the first `count` products, for more than a few of them."""
    lanes = zero()
    for i in range(0, count, LANES):
        lanes += load_part(first, i, count) * load_part(second, i, count)
    return total(lanes)


@inner
def _long_dot(first: Array, second: Array, count: int) -> float:
    return wide_dot(first, second, count)


@inlined
def dot(first: Array, second: Array, count: int) -> float:
    """Return the sum of the first `count` products."""
    if count > _FEW:
        return _long_dot(first, second, count)
    found = 0.0
    for i in range(count):
        found += first[i] * second[i]
    return found


@inlined
def padded_dot(first: Array, second: Array, count: int) -> float:
    """Return `dot` of rows that are padded to whole lanes with zeros."""
    lanes = zero()
    for i in range(0, count, LANES):
        lanes += load(first, i) * load(second, i)
    return total(lanes)


@vectorised
def dots(vector: Array, matrix: Array, rows: int, count: int, factor: float, out: Array) -> None:
    """Add `factor · matrix vector` to `out`, four rows at a time."""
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
    """Add `factor` times the first `count` entries of `source` to `target`."""
    whole = count - count % LANES
    for i in range(0, whole, LANES):
        store(target, i, load(target, i) + factor * load(source, i))
    for i in range(whole, count):
        target[i] += factor * source[i]


@inlined
def add_padded(target: Array, factor: float, source: Array, count: int) -> None:
    """Do `add_scaled` on rows that are padded to whole lanes, the source with zeros."""
    for i in range(0, count, LANES):
        store(target, i, load(target, i) + factor * load(source, i))


@inlined
def copy_few(target: Array, source: Array) -> None:
    """Fill a vector of a few entries, for which the call in `copy` would take longer."""
    for i in range(len(target)):
        target[i] = source[i]


@inlined
def copy_padded(target: Array, source: Array, count: int) -> None:
    """Copy the lanes that hold the first `count` entries of a padded row."""
    for i in range(0, count, LANES):
        store(target, i, load(source, i))


@inlined
def copy_part(target: Array, source: Array, count: int) -> None:
    for i in range(0, count, LANES):
        store_part(target, i, count, load_part(source, i, count))


@inlined
def weighted_rows(weights: Array, matrix: Array, count: int, start: int) -> Array:
    """Return the lanes from `start` on of `weights · matrix[:count]`, whose rows are padded."""
    lanes = zero()
    for i in range(count):
        lanes += weights[i] * load(matrix[i], start)
    return lanes


@inlined
def list_padded(x: Array, count: int, listed: NDArray[np.uint32]) -> int:
    """Do `list_nonzero` on a row that is padded to whole lanes, into a list that is padded too."""
    found = 0
    for j in range(0, count, LANES):
        found = list_bits(nonzero_bits(load(x, j)), j, listed, found)
    while found and listed[found - 1] >= count:  # the padding is seldom anything but zero
        found -= 1
    return found


@inlined
def list_nonzero(x: Array, count: int, listed: NDArray[np.uint32]) -> int:
    """Fill `listed` with where x is not zero, and return how many such places there are."""
    whole = count - count % LANES
    found = list_padded(x, whole, listed)
    for j in range(whole, count):  # without a branch, which could not be predicted
        listed[found] = j
        found += x[j] != 0.0
    return found


@inlined
def combine(x: Array, right: Array, listed: NDArray[np.uint32], columns: int, out: Array) -> None:
    """Put `x right` into `out`, summed over the `listed` rows alone. Rows are padded."""
    start = 0
    while start < columns:
        start = multiply_tile(x, right, listed, start, columns, out)


@shared
def multiply(
    left: NDArray[Any],
    right: NDArray[Any],
    listed: NDArray[np.uint32],
    columns: int,
    out: NDArray[Any],
) -> None:
    """Do `combine` for every row of `left`. In float32, rows are padded to whole cache lines."""
    rows, height, start = len(left), TILE_ROWS, 0
    if TILE_ROWS < rows < 2 * TILE_ROWS:  # two even tiles keep the processor busier
        height = (rows + 1) // 2
    while start < columns:
        stop = columns
        for i in range(0, rows, height):
            stop = multiply_tile(
                left[i : min(i + height, rows)], right, listed, start, stop, out[i:]
            )
        start = stop


def _bytes(array: Any) -> int:
    return int(array.dtype.bitwidth) // 8


def _clear(_typing: Any, target: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        data, count = data_and_count(builder, arguments[0])
        cgutils.memset(builder, data, builder.mul(count, count.type(_bytes(target))), 0)

    return (numba.void(target), generate) if target.layout == "C" else None


def _copy(_typing: Any, target: Any, source: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        (into, _), (given, count) = (data_and_count(builder, array) for array in arguments)
        cgutils.raw_memmove(builder, into, given, count, _bytes(source))

    fits = target.layout == source.layout == "C" and target.dtype == source.dtype
    return (numba.void(target, source), generate) if fits else None


@lowered(_clear)
def clear(target: NDArray[Any]) -> None:
    """Fill a contiguous array with zeros."""
    target[...] = 0


@lowered(_copy)
def copy(target: NDArray[Any], source: NDArray[Any]) -> None:
    """Copy between contiguous arrays of one shape and dtype, which may overlap."""
    target[...] = source


@inner
def are_equal(first: Array, second: Array) -> bool:
    """Return whether the vector `second` starts with the entries of `first`."""
    equal = True
    for j in range(len(first)):
        equal &= first[j] == second[j]
    return equal
