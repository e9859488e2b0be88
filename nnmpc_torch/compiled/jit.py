"""How kernels are compiled.

With `NUMBA_DISABLE_JIT=1` they run as plain Python instead, so a debugger can step through them,
and their indices are checked.
"""

from __future__ import annotations

import gc
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import types
from numba.extending import intrinsic, lower_builtin, type_callable

from nnmpc_torch.compiled import linking, ranges
from nnmpc_torch.compiled.arrays import densified
from nnmpc_torch.compiled.cache import KernelCache
from nnmpc_torch.compiled.interpreted import interpret
from nnmpc_torch.compiled.private import PLAIN_LOOPS, Pipeline, translate, use_cache

Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(cast(Any, numba.config).DISABLE_JIT)
# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_COMPILED_MODULES = {
    __name__,
    ranges.__name__,
    linking.__name__,
    translate.__module__,
    densified.__module__,
}


def kernel(function: Function) -> Function:
    """Mark a function that Python or other kernels call. It is compiled once, and cached."""
    if INTERPRETED:
        return cast(Function, interpret(function))
    return _compiled_alone(function, for_python=True)


def kernel_with_gil(function: Function) -> Function:
    """Mark a short kernel that reads Python's objects, so no other thread may run beside it."""
    return function if INTERPRETED else _compiled_alone(function, for_python=True, nogil=False)


def shared(function: Function) -> Function:
    """Mark a large inner function that several kernels call. It too is compiled once."""
    return function if INTERPRETED else _compiled_alone(function, for_python=False)


def _compiled_alone(function: Function, for_python: bool, nogil: bool = True) -> Function:
    mark_compiled(function.__module__)
    # The cache knows a kernel by its name, so the name carries a digest of all its sources.
    function.__qualname__ += f"_{digest(function.__module__)[:10]}"
    options: Any = {
        "nogil": nogil,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": not for_python,
        "_nrt": False,  # reference counts would cost more than the arithmetic
        "error_model": "numpy",
    }
    dispatcher: Any = numba.njit(fastmath=_FAST_MATH, pipeline_class=Pipeline, **options)(function)
    use_cache(dispatcher, KernelCache(function))
    dispatcher.compile = _without_collections()(dispatcher.compile)
    link_to = partial(linking.link_to, function, as_from_python=for_python)

    @wraps(function)
    def entry(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    def signature_for(arguments: tuple[Any, ...]) -> Any:
        return linking.resolve(link_to(arguments))[1](*arguments)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return linking.emit_call(context, builder, link_to(signature.args), values)

    vars(entry)["dispatcher"] = dispatcher
    _teach_numba(entry, signature_for, call)
    return cast(Function, entry)


@contextmanager
def _without_collections() -> Iterator[None]:
    """The compiler makes millions of objects, and each collection would visit all of torch's."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def specialised(function: Function, *example: Any) -> Function:
    """Compile a kernel for arguments like `example`. Calls of the result check no types."""
    if INTERPRETED:
        return function
    return cast(Any, function).dispatcher.compile(tuple(map(numba.typeof, example)))


def unchecked(function: Function) -> Function:
    """Return a kernel that is `specialised` at its first call, for a caller of constant types."""
    compiled: Callable[..., Any] | None = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = specialised(function, *arguments)
        return compiled(*arguments)

    return cast(Function, call)


def is_compiled(function: Any) -> bool:
    """Return whether this process has the kernel ready, for arguments of any type."""
    return INTERPRETED or bool(function.dispatcher.signatures)


def inner(function: Function) -> Function:
    """Mark a function that only kernels call. Its loops stay plain, which suits short ones."""
    return _register(function, ("noinline", *PLAIN_LOOPS))


def vectorised(function: Function) -> Function:
    """Mark an inner function whose loops run over neurons, or over all of a QP's variables."""
    return _register(function, ("noinline",))


def inlined(function: Function) -> Function:
    """Mark a few lines on the hottest path, or a function with one caller."""
    return _register(function, ("alwaysinline",))


def view(function: Function) -> Function:
    """Mark a line that returns part of an array, which no real call could without the runtime."""
    mark_compiled(function.__module__)
    return function if INTERPRETED else cast(Function, numba.njit(inline="always")(function))


def lowered(typer: Callable[..., Any]) -> Callable[[Function], Function]:
    """Compile calls by the Numba intrinsic `typer`. The decorated function says what it does."""

    def choose(function: Function) -> Function:
        mark_compiled(function.__module__)
        if INTERPRETED:
            return function
        built = intrinsic(typer)
        built.__module__ = function.__module__
        return cast(Function, built)

    return choose


def mark_compiled(module: str) -> None:
    """Say that this module's source goes into kernels, and so into their digests."""
    _COMPILED_MODULES.add(module)


@cache
def digest(name: str) -> str:
    """Hash a module's source, the constants that it imports, and the compiled modules under it."""
    module = sys.modules[name]
    values = [value for key, value in vars(module).items() if not key.startswith("__")]
    homes = {
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        for value in values
    }
    parts = [digest(home) for home in sorted(_COMPILED_MODULES & homes - {name})]
    parts += filter(None, map(_as_constant, values))
    source = Path(str(module.__file__)).read_bytes()
    return hashlib.sha256(source + " ".join(parts).encode()).hexdigest()


def _as_constant(value: object) -> str:
    """Return the exact text of a value that Numba would build into a kernel, or else ""."""
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, tuple):
        return f"({', '.join(map(_as_constant, value))})"
    return repr(value) if isinstance(value, int | float) else ""


def _register(function: Function, attributes: tuple[str, ...]) -> Function:
    """Translate `function` when a kernel calls it, and leave optimising it to that kernel.

    With `numba.njit` it would be optimised again in every caller above it, and once more for
    each literal argument, which triples the time that the first run waits.
    """

    if INTERPRETED:
        return function
    mark_compiled(function.__module__)

    @cache
    def translated_for(arguments: tuple[Any, ...]) -> Any:
        return translate(function, arguments, attributes, _FAST_MATH)

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        translated = translated_for(signature.args)
        context.add_linking_libs(translated.libraries)
        description = translated.description
        _, result = context.call_internal_no_propagate(builder, description, signature, values)
        return result  # a kernel raises nothing, so its status is not read

    _teach_numba(function, lambda arguments: translated_for(arguments).signature, call)
    return function


def _teach_numba(
    function: Callable[..., Any], signature_for: Callable[..., Any], call: Callable[..., Any]
) -> None:
    """Tell Numba the types of a call of `function` in a kernel, and what code to emit for it."""
    # Numba looks the function up in its module, before the decorator has put it there.
    setattr(sys.modules[function.__module__], function.__name__, function)

    @type_callable(function)
    def infer(_context: Any) -> Callable[..., Any]:
        @wraps(function)  # Numba matches a call's arguments against this signature
        def signature(*arguments: Any) -> Any:
            return signature_for(tuple(densified(types.unliteral(kind)) for kind in arguments))

        return signature

    lower_builtin(function, types.VarArg(types.Any))(call)
