"""Whatever Python does to a struct, a kernel sees the same fields as Python does."""

import copy
import pickle

import numpy as np
import pytest
from numba.core.errors import TypingError

from nnmpc_torch.compiled import jit
from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.structs import Struct, variable, zeros


class Inner(Struct):
    marks: np.ndarray
    level: float = variable(default=0.5)


class Base(Struct):
    values: np.ndarray
    gain: float
    calls: int = variable(default=0)
    is_odd: bool = variable(default=False)


class Outer(Base):
    inner: Inner
    offset: int
    calls: int = variable(default=10)
    peak: float = variable(default=-np.inf)


def outer():
    return Outer(np.arange(6.0).reshape(2, 3), 2.0, Inner(np.array([7, 8])), -3)


@kernel
def seen(struct):
    rows, columns = struct.values.shape
    fields = rows, columns, struct.values[rows - 1, columns - 1], struct.gain, struct.offset
    variables = struct.calls, struct.is_odd, struct.peak, struct.inner.level
    return fields, struct.inner.marks[0], variables


def assert_seen(struct):
    fields = *struct.values.shape, struct.values[-1, -1], struct.gain, struct.offset
    variables = struct.calls, struct.is_odd, struct.peak, struct.inner.level
    assert seen(struct) == (fields, struct.inner.marks[0], variables)


@kernel
def advance(struct):
    struct.calls += 1
    struct.is_odd = struct.calls % 2 == 1
    struct.peak = struct.calls  # an int, which must become a float
    struct.inner.level *= struct.gain
    struct.values[1, 2] += struct.offset


def test_a_kernel_reads_own_and_inherited_fields_and_defaults():
    assert seen(outer()) == ((2, 3, 5.0, 2.0, -3), 7, (10, False, -np.inf, 0.5))
    assert Base(np.zeros(1), 1.0).calls == 0


def test_variables_are_assigned_by_kernels_and_by_python():
    struct, other = outer(), outer()
    advance(struct)
    assert (struct.calls, struct.peak, struct.inner.level, struct.values[1, 2]) == (11, 11, 1, 2)
    assert struct.is_odd is True and type(struct.peak) is float and other.calls == 10
    struct.calls, struct.inner.level = -1, 3
    advance(struct)
    assert (struct.calls, struct.is_odd, struct.inner.level) == (0, False, 6)


def test_a_field_is_replaced_by_another_of_its_kind():
    struct = outer()
    struct.values, struct.gain, struct.offset = np.full((4, 1), 9.0), np.float32(0.25), 5
    struct.inner = Inner(np.array([1]))
    struct.inner.marks = np.array([2, 3, 4])
    assert seen(struct)[:2] == ((4, 1, 9.0, 0.25, 5), 2)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("values", np.zeros(3), TypeError),
        ("values", np.zeros((2, 3), int), TypeError),
        ("values", np.zeros((3, 2)).T, TypeError),
        ("gain", 1, TypeError),
        ("offset", 1.5, TypeError),
        ("inner", Inner(np.zeros(2)), TypeError),
        ("misspelt", 1, AttributeError),
    ],
)
def test_a_field_of_another_kind_is_refused_and_changes_nothing(name, value, error):
    struct = outer()
    with pytest.raises(error, match=name):
        setattr(struct, name, value)
    with pytest.raises(error, match=name):
        struct.but(**{name: value})
    assert seen(struct) == seen(outer())
    assert_seen(struct)


def assigning_a_constant(struct):
    struct.gain = 1.0


def reading_no_field(struct):
    return struct.misspelt


@pytest.mark.skipif(jit.INTERPRETED, reason="nothing is compiled")
def test_a_kernel_that_misuses_a_field_is_refused_by_its_name():
    with pytest.raises(TypeError, match="gain is not a variable"):
        kernel(assigning_a_constant)(outer())
    with pytest.raises(TypingError, match="misspelt"):
        kernel(reading_no_field)(outer())


def test_but_shares_the_arrays_and_has_its_own_numbers():
    struct = outer()
    twin = struct.but(offset=1, calls=20)
    advance(twin)
    assert (twin.calls, struct.calls, struct.offset, struct.values[1, 2]) == (21, 10, -3, 6)
    assert_seen(struct)
    assert_seen(twin)


def test_fill_copies_and_keeps_the_memory_where_it_can():
    struct, same, other = outer(), np.ones((2, 3)), np.arange(4.0).reshape(2, 2).T
    memory = struct.values
    struct.fill(values=same)
    assert struct.values is memory and (memory == 1).all()
    struct.fill(values=other)
    assert (struct.values == other).all() and not np.shares_memory(struct.values, other)
    assert_seen(struct)


def test_content_is_a_snapshot_that_restore_writes_back():
    struct = outer()
    content, memory = struct.content(), struct.values
    advance(struct)
    struct.restore({"inner": {"level": 4}})
    assert (struct.inner.level, struct.calls) == (4, 11)
    struct.restore(content)
    assert seen(struct) == seen(outer()) and struct.values is memory
    with pytest.raises(ValueError, match=r"values has the shape \(3,\)"):
        struct.restore({"values": np.zeros(3)})  # which NumPy would broadcast


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_goes_on_alone_from_where_the_original_was(clone):
    struct = outer()
    advance(struct)
    before, twin = seen(struct), clone(struct)
    assert seen(twin) == before
    advance(twin)
    assert seen(struct) == before and (twin.calls, twin.values[1, 2]) == (12, -1)
    assert_seen(twin)


def test_zeros_gives_each_name_its_own_array():
    arrays = zeros((2, 3), "a", "b")
    arrays["a"] += 1
    np.testing.assert_array_equal(arrays["b"], np.zeros((2, 3)))
