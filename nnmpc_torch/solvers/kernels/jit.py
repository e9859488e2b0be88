"""How kernels are compiled, and the clock that they read."""

from __future__ import annotations

import ctypes
import hashlib
import sys
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils, compiler, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, type_callable

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Function) -> Function:
    """For a function that Python calls. It is cached on disk."""
    # Numba's cache misses a change in a callee from another file, so the name carries a digest.
    function.__qualname__ += f"_{_digest(function.__module__)[:10]}"
    # Reference counts would cost more than the arithmetic, hence no runtime.
    options: Any = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False, "error_model": "numpy"}
    return cast(Function, numba.njit(cache=True, fastmath=_FAST_MATH, **options)(function))


def specialised(function: Function, *example: Any) -> Function:
    """A kernel compiled for arguments like `example`. Its calls skip the check of their types."""
    return cast(Any, function).compile(tuple(map(numba.typeof, example)))


def inner(function: Function) -> Function:
    """For a function that only kernels call."""
    return _register(function, inline=False)


def inlined(function: Function) -> Function:
    """For a few lines on the hottest path, or a function with one caller."""
    return _register(function, inline=True)


def _register(function: Function, inline: bool) -> Function:
    """Translate `function` when a kernel calls it, and leave optimising it to that kernel.

    With `numba.njit` it would be optimised again in every caller above it, and once more for
    each literal argument, which triples the time that the first run waits.
    """

    @cache
    def translate(arguments: tuple[Any, ...]) -> Any:
        context, flags = cpu_target.target_context, cast(Any, compiler.Flags())
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline, flags.fastmath, flags.error_model = inline, _FAST_MATH, "numpy"
        library = context.codegen().create_library(function.__name__)
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        typing = cpu_target.typing_context
        return compiler.compile_extra(
            typing, context, function, arguments, None, flags, {}, library
        )

    # Numba looks the function up in its module, before the decorator has put it there.
    setattr(sys.modules[function.__module__], function.__name__, function)

    @type_callable(function)
    def infer(_context: Any) -> Callable[..., Any]:
        @wraps(function)  # Numba matches a call's arguments against this signature
        def signature(*arguments: Any) -> Any:
            return translate(tuple(map(types.unliteral, arguments))).signature

        return signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        translated = translate(signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, values)

    return function


@cache
def _digest(name: str) -> str:
    module = sys.modules[name]
    homes = {getattr(value, "__module__", None) or "" for value in vars(module).values()}
    imported = sorted(home for home in homes - {name} if home.startswith(str(__package__)))
    source = Path(str(module.__file__)).read_bytes()
    return hashlib.sha256(source + "".join(map(_digest, imported)).encode()).hexdigest()


# The C function behind time.perf_counter needs no GIL, and exists on every platform.
_RETURNS_TICKS = sys.version_info < (3, 13)
_COUNTER = "_PyTime_GetPerfCounter" if _RETURNS_TICKS else "PyTime_PerfCounterRaw"
_ADDRESS = ctypes.cast(getattr(ctypes.pythonapi, _COUNTER), ctypes.c_void_p).value
binding.add_symbol("nnmpc_perf_counter", _ADDRESS)


@intrinsic
def _nanoseconds(_typing: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        ticks = ir.IntType(64)
        slots = [] if _RETURNS_TICKS else [cgutils.alloca_once(builder, ticks)]
        kind = ir.FunctionType(ticks if _RETURNS_TICKS else ir.IntType(32), [s.type for s in slots])
        counter = cgutils.get_or_insert_function(builder.module, kind, "nnmpc_perf_counter")
        returned = builder.call(counter, slots)
        return returned if _RETURNS_TICKS else builder.load(slots[0])

    return numba.int64(), generate


@inlined
def expired(deadline: float) -> bool:
    """Whether `time.perf_counter()` has passed `deadline`."""
    return deadline < 1e300 and 1e-9 * _nanoseconds() > deadline  # type: ignore[call-arg]
