"""Compare tensors with a copy of their bytes, all in one compiled call."""

from __future__ import annotations

import ctypes
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba.core import cgutils
from numpy.typing import NDArray

from nnmpc_torch.compiled.jit import kernel_with_gil, lowered
from nnmpc_torch.compiled.structs import Struct

_WORD, _POINTER = ir.IntType(64), ir.IntType(8).as_pointer()
_DATA_PTR = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)
# Torch has `Tensor.data_ptr` as a C function, for its own compiled code. That name is private, so
# a call back into Python stands in if it goes.
_THROUGH_PYTHON = _DATA_PTR(torch.Tensor.data_ptr)
_GUARDS = getattr(getattr(torch._C, "_dynamo", None), "guards", None)
binding.add_symbol(
    "nnmpc_data_ptr",
    getattr(_GUARDS, "_torchinductor_pyobject_tensor_data_ptr", None)
    or ctypes.cast(_THROUGH_PYTHON, ctypes.c_void_p).value,
)


class TensorMemory(Struct):
    """A row of `table` is a tensor's `id`, address and bytes, and its address in `copies`."""

    table: NDArray[np.int64]
    copies: NDArray[np.uint8]


def remember(tensors: list[torch.Tensor]) -> TensorMemory:
    """The tensors must be contiguous and on the CPU, and the caller must keep them alive."""
    parts = [ctypes.string_at(tensor.data_ptr(), tensor.nbytes) for tensor in tensors]
    content = np.frombuffer(bytearray().join(parts), np.uint8)
    table, place = np.zeros((len(tensors), 4), np.int64), content.ctypes.data
    for row, tensor in zip(table, tensors, strict=True):
        row[:] = id(tensor), tensor.data_ptr(), tensor.nbytes, place
        place += tensor.nbytes
    return TensorMemory(table, content)


def _call_c(name: str, result: ir.Type, *kinds: ir.Type) -> Any:
    """Return code that calls a C function with 64-bit integers, of which some are addresses."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(result, kinds), name
        )
        given = [
            builder.inttoptr(value, kind) if kind is _POINTER else value
            for value, kind in zip(values, kinds, strict=True)
        ]
        found = builder.call(function, given)
        return builder.ptrtoint(found, _WORD) if result is _POINTER else builder.sext(found, _WORD)

    return generate


def _typed_data_ptr(_typing: Any, identity: Any) -> Any:
    return numba.int64(numba.int64), _call_c("nnmpc_data_ptr", _POINTER, _POINTER)


def _typed_compare(_typing: Any, first: Any, second: Any, size: Any) -> Any:
    signature = numba.int64(numba.int64, numba.int64, numba.int64)
    return signature, _call_c("memcmp", ir.IntType(32), _POINTER, _POINTER, _WORD)


@lowered(_typed_data_ptr)
def _data_ptr(identity: int) -> int:
    return int(ctypes.cast(int(identity), ctypes.py_object).value.data_ptr())


@lowered(_typed_compare)
def _compare(first: int, second: int, size: int) -> int:
    return int(ctypes.string_at(int(first), int(size)) != ctypes.string_at(int(second), int(size)))


@kernel_with_gil
def differs(memory: TensorMemory) -> bool:
    """A tensor's old bytes are read only while it still points at them, so they are not freed."""
    for i in range(len(memory.table)):
        row = memory.table[i]
        if _data_ptr(row[0]) != row[1] or _compare(row[1], row[3], row[2]) != 0:
            return True
    return False
