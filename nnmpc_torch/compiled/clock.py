"""`time.perf_counter`, as kernels can read it."""

from __future__ import annotations

import ctypes
import sys
import time
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils

from nnmpc_torch.compiled.jit import inlined, lowered

# The C function behind time.perf_counter needs no GIL, and exists on every platform.
_RETURNS_TICKS = sys.version_info < (3, 13)
_COUNTER = "_PyTime_GetPerfCounter" if _RETURNS_TICKS else "PyTime_PerfCounterRaw"
binding.add_symbol(
    "nnmpc_perf_counter", ctypes.cast(getattr(ctypes.pythonapi, _COUNTER), ctypes.c_void_p).value
)


def _call_counter(_typing: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        ticks = ir.IntType(64)
        slots = [] if _RETURNS_TICKS else [cgutils.alloca_once(builder, ticks)]
        kind = ir.FunctionType(ticks if _RETURNS_TICKS else ir.IntType(32), [s.type for s in slots])
        counter = cgutils.get_or_insert_function(builder.module, kind, "nnmpc_perf_counter")
        returned = builder.call(counter, slots)
        return returned if _RETURNS_TICKS else builder.load(slots[0])

    return numba.int64(), generate


@lowered(_call_counter)
def _nanoseconds() -> int:
    return time.perf_counter_ns()


@inlined
def now() -> float:
    return 1e-9 * _nanoseconds()


@inlined
def expired(deadline: float) -> bool:
    """Return whether `time.perf_counter()` has passed `deadline`."""
    return deadline < 1e300 and now() > deadline
