"""The building blocks of kernels, against NumPy. Each subject has one kernel, to compile little."""

import heapq
import time

import numpy as np
import pytest

from nnmpc_torch.compiled import dense, heap, lanes, matrices
from nnmpc_torch.compiled.clock import expired
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.lanes import LANES, with_padding

# The plain Python forms say what the compiled ones do, so both must pass.
pytestmark = pytest.mark.interpreted

COUNTS = [0, 1, 7, 8, 9, 19]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def cornered(matrix):
    """The matrix in the corner of one that is NaN elsewhere."""
    wide = np.full((2 * LANES, 2 * LANES), np.nan)
    wide[: len(matrix), : matrix.shape[1]] = matrix
    return wide


@pytest.mark.parametrize(("count", "width"), [(0, 0), (1, 8), (8, 8), (9, 16)])
def test_padding_adds_zeros_and_starts_on_a_cache_line(count, width):
    rows = np.random.default_rng(0).normal(size=(3, count))
    wide = with_padding(rows)
    np.testing.assert_array_equal(wide, np.c_[rows, np.zeros((3, width - count))])
    assert lanes.padded(count) == width and (not count or wide.ctypes.data % 64 == 0)


def test_a_read_only_array_has_an_address():
    array = np.ones(3)
    assert lanes.address(array) == array.ctypes.data
    array.flags.writeable = False
    assert lanes.address(array) == array.ctypes.data


@kernel
def lane_arithmetic(first, second, out):
    a, b = lanes.load(first, 1), lanes.load(second, 0)
    lanes.store(out[0], 0, (a + b) * a - a / b)
    lanes.store(out[1], 0, (2.0 - a) * 3.0 + 1.0 / b)
    lanes.store(out[2], 0, lanes.where_above(a, b, a, lanes.zero()))
    a -= b
    a *= 0.5
    lanes.store(out[3], 0, a)
    return lanes.total(b)


def test_lanes_calculate_as_arrays_do():
    rng, out = np.random.default_rng(0), np.zeros((4, LANES))
    first, b = rng.normal(size=LANES + 1), rng.normal(size=LANES)
    first[1:3] = np.nan, b[1]  # neither is above
    a = first[1:].copy()
    assert_close(lane_arithmetic(first, b, out), b.sum())
    assert_close(
        out, [(a + b) * a - a / b, (2 - a) * 3 + 1 / b, np.where(a > b, a, 0), (a - b) / 2]
    )


@kernel
def move_part(row, start, end, loaded, stored):
    lanes.store(loaded, 0, lanes.load_part(row, start, end))
    lanes.store_part(stored, start, end, lanes.load(row, 0))


@pytest.mark.parametrize(("start", "end"), [(0, 0), (0, 3), (2, 10), (2, 12), (8, 11), (8, 5)])
def test_a_part_of_the_lanes_stops_at_its_end(start, end):
    row, loaded, stored = np.arange(1.0, 13), np.full(LANES, np.nan), np.zeros(12)
    move_part(row, start, end, loaded, stored)
    part = row[start:end][:LANES]
    np.testing.assert_array_equal(loaded, np.pad(part, (0, LANES - len(part))))
    np.testing.assert_array_equal(stored, np.pad(row[: len(part)], (start, 12))[:12])


@kernel
def vector_loops(a, b, count, out):
    dense.add_scaled(out[0], 2.0, a, count)
    dense.copy_part(out[1], a, count)
    dense.add_padded(out[2], 2.0, out[1], count)
    dense.clear(out[3, :count])
    dense.copy(out[4, :count], a[:count])
    return dense.dot(a, b, count), dense.wide_dot(a, b, count), dense.are_equal(a[:count], b)


@pytest.mark.parametrize("count", COUNTS)
def test_vector_loops_use_their_count_and_nothing_beyond(count):
    rng = np.random.default_rng(count)
    (a, b), out = rng.normal(size=(2, 24)), rng.normal(size=(5, 24))
    a[count:], out[1] = np.nan, 0
    expected, used = out.copy(), a[:count]
    expected[[0, 2], :count] += 2 * used
    expected[[1, 4], :count], expected[3, :count] = used, 0
    *dots, are_equal = vector_loops(a, b, count, out)
    assert_close(out, expected)
    assert_close(dots, [used @ b[:count]] * 2)
    assert are_equal == (count == 0) and vector_loops(a, a, count, out)[2]


@kernel
def sparse_products(left, right, listed, columns, combined, multiplied, dotted):
    found = dense.list_nonzero(left[0], left.shape[1], listed)
    dense.combine(left[0], right, listed[:found], columns, combined)
    dense.multiply(left, right, listed[:found], columns, multiplied)
    dense.dots(left[0], left, len(left), left.shape[1], -2.0, dotted)
    return found


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (2, 9), (3, 24), (4, 25), (5, 33), (9, 70)])
def test_products_over_the_listed_rows(rows, columns):
    rng = np.random.default_rng(rows)
    left, right = rng.normal(size=(rows, 6)), with_padding(rng.normal(size=(6, columns)))
    left[0, [1, 5]], kept = 0, [0, 2, 3, 4]
    listed, dotted = np.zeros(6, np.uint32), np.ones(rows)
    combined, multiplied = np.full(right.shape[1], np.nan), np.full((rows, right.shape[1]), np.nan)
    found = sparse_products(left, right, listed, columns, combined, multiplied, dotted)
    assert listed[:found].tolist() == kept
    assert_close(combined, left[0] @ right)
    assert_close(multiplied, left[:, kept] @ right[kept])
    assert_close(dotted, 1 - 2 * left @ left[0])


@kernel
def tiled_product(left, right, listed, columns, out):
    dense.multiply(left, right, listed, columns, out)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rows", [*range(9), 13])
def test_every_shape_of_tile_fills_its_lines_and_no_others(rows, dtype):
    rng, per_line = np.random.default_rng(rows), lanes.LINE_BYTES // np.dtype(dtype).itemsize
    # Whole numbers make every product exact.
    left, right = (rng.integers(-9, 9, shape).astype(dtype) for shape in ((rows, 11), (11, 112)))
    for lines, terms in zip(range(1, 8), [7, 7, 5, 11, 0, 1, 6], strict=True):
        listed, end = rng.permutation(11)[:terms].astype(np.uint32), lines * per_line
        out, expected = np.full((2, rows + 1, 128), np.nan, dtype)
        expected[:rows, :end] = left[:, listed] @ right[listed, :end]
        tiled_product(left, right, listed, end - lines % 3, out)
        np.testing.assert_array_equal(out, expected)


@kernel
def list_places(x, count, listed):
    return dense.list_nonzero(x, count, listed[0]), dense.list_padded(x, count, listed[1])


@pytest.mark.parametrize("count", COUNTS)
def test_a_list_has_every_place_that_is_not_zero(count):
    x = np.random.default_rng(count).choice([0.0, -0.0, 1e-320, -2.0, np.nan], 24)
    listed = np.zeros((2, 24), np.uint32)
    for places, found in zip(listed, list_places(x, count, listed), strict=True):
        np.testing.assert_array_equal(places[:found], np.flatnonzero(x[:count]))


@kernel
def matrix_algebra(outer, middle, rows, count, spare, out):
    matrices.product(outer, middle, rows, count, count, out[0])
    matrices.transpose(outer, rows, count, out[1])
    matrices.add_congruent(outer, middle, rows, count, spare, out[2])
    dense.copy(out[3], out[1])
    matrices.divide(middle, out[3], count)


@pytest.mark.parametrize(("rows", "count"), [(1, 1), (2, 5), (9, 3), (8, 16)])
def test_matrix_algebra_reads_only_its_corners(rows, count):
    rng = np.random.default_rng(rows)
    outer, middle = rng.normal(size=(rows, count)), rng.normal(size=(count, count))
    middle += middle.T
    middle[0, 0] *= count == 1  # a zero there needs a pivot
    spare, out = np.full((3, 16, 16), np.nan), np.ones((4, 16, 16))
    matrix_algebra(cornered(outer), cornered(middle), rows, count, spare, out)
    assert_close(out[0, :rows, :count], outer @ middle)
    assert_close(out[1, :count, :rows], outer.T)
    assert_close(out[2, :rows, :rows], 1 + outer @ middle @ outer.T)
    np.testing.assert_allclose(out[3, :count, :rows], np.linalg.solve(middle, outer.T), atol=1e-9)


@kernel
def insert_or_remove(order, keys, count, key):
    if key < 0:
        heap.remove_least(order, keys, count)
    else:
        heap.insert(order, keys, count, key)


def test_the_heap_keeps_the_order_of_pythons_and_loses_no_slot():
    rng, order, keys, expected = np.random.default_rng(0), np.arange(12), np.zeros(12), []
    for _ in range(400):
        count = len(expected)
        if count == 0 or (count < 12 and rng.random() < 0.55):
            key, free = float(rng.integers(20)), order[count]
            insert_or_remove(order, keys, count, key)
            heapq.heappush(expected, key)
            assert keys[free] == key
        else:
            least = order[0]
            insert_or_remove(order, keys, count, -1.0)
            assert keys[least] == heapq.heappop(expected) and order[count - 1] == least
        assert sorted(order) == list(range(12))
        assert sorted(keys[order[: len(expected)]]) == sorted(expected)


@kernel
def has_expired(deadline):
    return expired(deadline)


def test_the_clock_is_pythons():
    assert not has_expired(np.inf) and not has_expired(time.perf_counter() + 600)
    assert has_expired(time.perf_counter() - 1e-6)
