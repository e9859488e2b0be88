"""Matrices of different shapes, which reach a kernel as one struct."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnmpc_torch.compiled.arrays import Dense, assemble, data_and_count, shape_of
from nnmpc_torch.compiled.jit import lowered
from nnmpc_torch.compiled.lanes import LINE_BYTES, aligned_zeros
from nnmpc_torch.compiled.structs import Struct


class Matrices(Struct):
    """Row i of `places` says where matrix i starts in `numbers`, and gives its shape."""

    numbers: NDArray[Any]
    places: NDArray[np.int64]


def odd_lines(count: int, dtype: DTypeLike = np.float64) -> int:
    """Round a row's length up to an odd number of cache lines.

    The entries of a column then spread over the whole cache, and do not compete for a few lines.
    """
    per_line = LINE_BYTES // np.dtype(dtype).itemsize
    return (-(-int(count) // per_line) | 1) * per_line


def zero_matrices(shapes: Iterable[tuple[int, int]], dtype: DTypeLike = np.float64) -> Matrices:
    places, size = [], 0
    for rows, columns in shapes:
        places.append((size, rows, columns))
        size += rows * columns
    return Matrices(aligned_zeros(size, dtype=dtype), np.array(places, np.int64))


def _matrix(_typing: Any, struct: Any, index: Any) -> Any:
    kind = Dense(struct.member("numbers")[0].dtype, 2)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def data_of(name: str) -> Any:
            array = context.get_getattr(struct, name)(context, builder, struct, values[0], name)
            return data_and_count(builder, array)[0]

        word = values[1].type
        place = builder.gep(data_of("places"), [builder.mul(values[1], word(3))])
        start, *shape = words = [builder.load(builder.gep(place, [word(i)])) for i in range(3)]
        for loaded in words:  # so loops need not read it again after each store
            loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return assemble(context, builder, kind, builder.gep(data_of("numbers"), [start]), shape)

    return kind(struct, index), generate


@lowered(_matrix)
def matrix(matrices: Matrices, index: int) -> NDArray[Any]:
    """Return one of the matrices, which shares their memory."""
    return matrix_in_python(matrices, index)


def _as_stack(_typing: Any, array: Any) -> Any:
    kind = Dense(array.dtype, array.ndim + 1)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        shape = shape_of(builder, array, values[0])
        data = data_and_count(builder, values[0])[0]
        return assemble(context, builder, kind, data, [shape[0].type(1), *shape])

    return kind(array), generate


@lowered(_as_stack)
def as_stack(array: NDArray[Any]) -> NDArray[Any]:
    """Return a stack that holds just this array, and shares its memory."""
    return array.reshape(1, *array.shape)


def matrix_in_python(matrices: Matrices, index: int) -> NDArray[Any]:
    """Do `matrix` outside a kernel."""
    start, rows, columns = matrices.places[index]
    return matrices.numbers[start : start + rows * columns].reshape(rows, columns)
