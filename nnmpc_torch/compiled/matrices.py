"""Products and linear solves in the top left corners of matrices whose rows are padded.

What lies outside a corner may be overwritten, and never reaches a result.
"""

from __future__ import annotations

from nnmpc_torch.compiled.dense import add_padded, weighted_rows
from nnmpc_torch.compiled.jit import inner, shared
from nnmpc_torch.compiled.lanes import LANES, load, store, zero
from nnmpc_torch.support.checks import Array


@inner
def transform(row: Array, matrix: Array, count: int, columns: int, out: Array) -> None:
    """Put `row matrix` into `out`, over the first `count` entries of the unpadded `row`."""
    for j in range(0, columns, LANES):
        store(out, j, weighted_rows(row, matrix, count, j))


@inner
def accumulate(target: Array, factor: float, source: Array, count: int) -> None:
    """Do `add_padded`, in code that is compiled once for all its callers."""
    add_padded(target, factor, source, count)


@shared
def product(left: Array, right: Array, rows: int, count: int, columns: int, out: Array) -> None:
    """Multiply `left` (rows, count) by `right` (count, columns), into `out`."""
    # Four rows at a time, so that no sum waits for the one before. The last may be repeated.
    for first in range(0, rows, 4):
        second, third = min(first + 1, rows - 1), min(first + 2, rows - 1)
        fourth = min(first + 3, rows - 1)
        for j in range(0, columns, LANES):
            a, b, c, d = zero(), zero(), zero(), zero()
            for k in range(count):
                lanes = load(right[k], j)
                a, b = a + left[first, k] * lanes, b + left[second, k] * lanes
                c, d = c + left[third, k] * lanes, d + left[fourth, k] * lanes
            store(out[first], j, a)
            store(out[second], j, b)
            store(out[third], j, c)
            store(out[fourth], j, d)


@inner
def transpose(matrix: Array, rows: int, columns: int, out: Array) -> None:
    for i in range(rows):
        for j in range(columns):
            out[j, i] = matrix[i, j]


@inner
def add_symmetric(matrix: Array, size: int, out: Array) -> None:
    """Add the symmetric part of `matrix` to `out`."""
    for i in range(size):
        for j in range(i):
            mean = (matrix[i, j] + matrix[j, i]) / 2
            out[i, j] += mean
            out[j, i] += mean
        out[i, i] += matrix[i, i]


@shared
def add_congruent(
    outer: Array, middle: Array, rows: int, count: int, spare: Array, out: Array
) -> None:
    """Add `outer middle outerᵀ` to `out`. `outer` is (rows, count), and `spare` is three matrices.

    `middle` may be `out`, or the last of `spare`.
    """
    product(outer, middle, rows, count, count, spare[0])
    transpose(outer, rows, count, spare[1])
    product(spare[0], spare[1], rows, count, rows, spare[2])
    add_symmetric(spare[2], rows, out)


@inner
def divide(matrix: Array, right: Array, size: int) -> None:
    """Turn `right` into `matrix⁻¹ right`, by Gauss and Jordan's elimination. It spoils `matrix`."""
    width = matrix.shape[1]
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        inverse = 1.0 / matrix[pivot, k]
        for j in range(0, width, LANES):
            own, other = load(matrix[pivot], j), load(right[pivot], j)
            store(matrix[pivot], j, load(matrix[k], j))
            store(right[pivot], j, load(right[k], j))
            store(matrix[k], j, own * inverse)
            store(right[k], j, other * inverse)
        for i in range(size):
            if i != k:
                factor = -matrix[i, k]
                add_padded(matrix[i], factor, matrix[k], width)
                add_padded(right[i], factor, right[k], width)
