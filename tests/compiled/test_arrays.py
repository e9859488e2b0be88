"""Kernels index arrays as NumPy does, and refuse what they would get wrong."""

import numpy as np
import pytest
from numba.core.errors import NumbaError

from nnmpc_torch.compiled import jit
from nnmpc_torch.compiled.dense import copy
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.lanes import load, total
from nnmpc_torch.compiled.structs import Struct


class Holder(Struct):
    """Arrays in a struct get the package's own indexing. A kernel's arguments get Numba's."""

    cube: np.ndarray
    line: np.ndarray


def holder(dtype=float):
    return Holder(np.arange(60, dtype=dtype).reshape(3, 4, 5), np.zeros(5))


@kernel
def read_and_write(held, i, j, k):
    cube = held.cube
    plane, row, part, rows = cube[i], cube[i, j], cube[i, j, k:], cube[i, j:]
    read = cube[i, j, k], plane[j][k], row[k], part[0], rows[0, k], cube[i:][0, j, k]
    lengths = len(cube), len(plane), len(part), len(row[:k]), len(row[k:99]), rows.size
    part[0] = -1
    cube[0, 0, 0] += 100
    return read, lengths, rows.shape


@pytest.mark.skipif(jit.INTERPRETED, reason="a slice beyond the end is refused there")
@pytest.mark.parametrize("dtype", [np.float64, np.uint32])
def test_entries_rows_and_slices_are_numpys(dtype):
    for i, j, k in [(0, 0, 1), (1, 2, 3), (2, 3, 4), (2, 0, 0)]:
        held, expected = holder(dtype), holder(dtype).cube
        read, lengths, shape = read_and_write(held, i, j, k)
        assert read == (expected[i, j, k],) * 6
        assert lengths == (3, 4, 5 - k, k, 5 - k, expected[i, j:].size)
        assert shape == expected[i, j:].shape
        expected[i, j, k] = np.int64(-1).astype(dtype)
        expected[0, 0, 0] += 100
        np.testing.assert_array_equal(held.cube, expected)


def with_a_step(held):
    return len(held.line[::2])


def of_a_column(held):
    return len(held.cube[:, 0])


def assigning_a_row(held):
    held.cube[0, 0] = 1


def copying_another_dtype(held):
    copy(held.line, held.cube[0, 0])


def loading_integers(held):
    return total(load(held.cube[0, 0], 0))


@pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (with_a_step, "getitem|has no step"),
        (of_a_column, "getitem|only the last index"),
        (assigning_a_row, "one entry at a time"),
        (copying_another_dtype, "_copy"),
        (loading_integers, "_load"),
    ],
)
def test_what_would_go_wrong_does_not_compile(function, message):
    with pytest.raises((TypeError, NumbaError), match=message):
        kernel(function)(holder(np.int32))
